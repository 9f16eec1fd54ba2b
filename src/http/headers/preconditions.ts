import type { IncomingHttpHeaders } from 'node:http'

/** What tells one version of a resource from another. */
export interface Version {
  etag: string
  /** Whole seconds, as in an HTTP date, or `NaN`. */
  modifiedMs: number
}

/** The three forms of RFC 9110 5.6.7. Date.parse alone would take "0" for a date, and the last form for local time. */
export function httpDate(text = ''): number {
  if (/^\w+, \d\d[ -]\w{3}[ -]\d+ [\d:]{8} GMT$/.test(text)) return Date.parse(text)
  return /^\w{3} \w{3} [ \d]\d [\d:]{8} \d{4}$/.test(text) ? Date.parse(`${text} GMT`) : Number.NaN
}

function lists(header: string, etag: string, { weak }: { weak: boolean }): boolean {
  const opaque = etag.replace(/^W\//, '')
  const matches = ['*', ...(weak ? [opaque, `W/${opaque}`] : opaque === etag ? [etag] : [])]
  return (header.match(/(?:"[^"]*"|[^,])+/g) ?? []).some((item) => matches.includes(item.trim()))
}

/** Evaluates preconditions in the order of RFC 9110 13.2.2. `undefined` means that the body should be sent. */
export function checkPreconditions(headers: IncomingHttpHeaders, { etag, modifiedMs }: Version): 304 | 412 | undefined {
  const { 'if-match': match, 'if-none-match': noneMatch } = headers
  // An absent or malformed date parses as NaN, which fails both comparisons, so the header is ignored.
  if (match ? !lists(match, etag, { weak: false }) : modifiedMs > httpDate(headers['if-unmodified-since'])) return 412
  if (noneMatch ? lists(noneMatch, etag, { weak: true }) : modifiedMs <= httpDate(headers['if-modified-since']))
    return 304
  return undefined
}
