import { randomUUID } from 'node:crypto'
import { KilonovaError } from '../base/error.ts'
import { checkOptions } from '../base/options.ts'
import { isValidHeader } from '../http/headers/headers.ts'
import type { Plugin, Req } from '../index.ts'

export interface CorrelationIdOptions {
  /** Read from the request and set on the response. Default `x-correlation-id`. */
  header?: string
  /** The field that carries the id in `req.log`. Default `correlation_id`. */
  logKey?: string
}

/** Covers UUIDs and the ids of common proxies, and nothing that could disturb a log or a header. */
const WELL_FORMED = /^[\w.:=-]{1,128}$/

/** Gives each request an id, in `req.state.correlationId`, its logs and its response. A well-formed incoming id is kept. */
export function correlationId(options: CorrelationIdOptions = {}): Plugin {
  checkOptions('correlationId()', options, ['header', 'logKey'])
  const header = (options.header ?? 'x-correlation-id').toLowerCase()
  const { logKey = 'correlation_id' } = options
  if (!isValidHeader(header, ''))
    throw new KilonovaError('KN_BAD_OPTION', `correlationId(): "${header}" is not a header name.`)

  function assign(req: Req): string {
    const sent = req.headers[header]
    const id = typeof sent === 'string' && WELL_FORMED.test(sent) ? sent : randomUUID()
    const fields: Record<string, string> = {}
    fields[logKey] = id
    req.addLogFields(fields)
    req.state.correlationId = id
    return id
  }

  return {
    name: 'correlationId',
    info: { header, logKey },
    preRequest: (req) => void assign(req),
    postRequest(req, res) {
      res.headers[header] = req.state.correlationId ?? assign(req)
    },
  }
}
