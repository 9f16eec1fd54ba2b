import { hash } from 'node:crypto'
import { Readable } from 'node:stream'
import { checkPreconditions, httpDate } from '../http/headers/preconditions.ts'
import { type Plugin, status } from '../index.ts'

/**
 * Gives each 200 to a GET an ETag made from its body, and answers 304 to a client that already has that body. The
 * action still runs. A reply's own `etag` or `last-modified` is honoured, which also works for a stream.
 */
export function etag(): Plugin {
  return {
    name: 'etag',
    postRequest(req, res) {
      const { headers, body } = res
      if (res.status !== 200 || (req.method !== 'GET' && req.method !== 'HEAD')) return
      // The type is in it because one URL may give the same bytes as two types.
      if (body !== undefined && !(body instanceof Readable))
        headers.etag ??= `"${hash('sha256', `${headers['content-type']} ${hash('sha256', body)}`, 'base64url').slice(0, 22)}"`
      const { etag = '', 'last-modified': modified } = headers
      if (!etag && !modified) return
      const verdict = checkPreconditions(req.headers, {
        etag: String(etag),
        modifiedMs: httpDate(modified?.toString()),
      })
      if (verdict === 412) return status(412)
      if (verdict === 304) {
        res.status = 304
        res.body = undefined
        delete headers['content-encoding']
      }
      return undefined
    },
  }
}
