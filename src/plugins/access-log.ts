import { unescape as decodeLoosely } from 'node:querystring'
import { checkOptions } from '../base/options.ts'
import { REDACTED } from '../base/secrets/secret.ts'
import { redactedPath, soundsSecret } from '../http/request/redact.ts'
import type { Plugin, Req } from '../index.ts'

export interface AccessLogOptions {
  /** Request headers to log. Default `['user-agent', 'referer']`. */
  headers?: readonly string[]
  /** More names of query keys, path parameters and headers whose values are secret. */
  redact?: readonly string[]
}

/** Logs one line for each request, when it ends. Values with names like `token` or `password` are redacted. */
export function accessLog(options: AccessLogOptions = {}): Plugin {
  checkOptions('accessLog()', options, ['headers', 'redact'])
  const headerNames = (options.headers ?? ['user-agent', 'referer']).map((name) => name.toLowerCase())
  const extra = new Set(options.redact?.map((name) => name.toLowerCase()))
  const isSecret = (name: string) => soundsSecret(name) || extra.has(name.toLowerCase())

  function safeQuery(search: string): string {
    const pairs = search
      .slice(1)
      .split('&')
      .map((pair) => {
        const name = pair.split('=', 1)[0] ?? ''
        // A value can be a URL with a query of its own, as in ?next=.
        const hides = [name, ...(decodeLoosely(pair).match(/(?<=[?&#])[^?&#=]*(?==)/g) ?? [])].some((key) =>
          isSecret(decodeLoosely(key)),
        )
        return hides && name !== pair ? `${name}=${REDACTED}` : pair
      })
    return pairs.join('&')
  }

  function safeHeader(name: string, value: string): string {
    // Any part of another page's address may be a token, so only its origin is kept.
    if (name === 'referer') return URL.canParse(value) ? new URL(value).origin : REDACTED
    return isSecret(name) ? REDACTED : value
  }

  function watch(req: Req, watched: WeakSet<Req>): void {
    if (watched.has(req)) return
    watched.add(req)
    const started = performance.now()
    req.onFinish(({ status, bytes, aborted }) => {
      const sent = headerNames.filter((name) => req.headers[name] !== undefined)
      req.log.info(
        {
          path: redactedPath(req, isSecret),
          query: req.search ? safeQuery(req.search) : undefined,
          status,
          bytes,
          aborted: aborted || undefined,
          durationMs: Math.round((performance.now() - started) * 100) / 100,
          ip: req.ip,
          headers: Object.fromEntries(sent.map((name) => [name, safeHeader(name, String(req.headers[name]))])),
        },
        'request',
      )
    })
  }

  return {
    name: 'accessLog',
    info: { headers: headerNames },
    init: () => new WeakSet(),
    preRequest: watch,
    // For a request that an earlier plugin answered.
    postRequest: (req, _res, watched) => watch(req, watched),
  } satisfies Plugin<WeakSet<Req>>
}
