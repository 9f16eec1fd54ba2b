import type { IncomingHttpHeaders } from 'node:http'
import parseRange from 'range-parser'

/** What tells one version of a file from another. */
export interface Version {
  etag: string
  /** Whole seconds, as in an HTTP date. */
  modifiedMs: number
}

/** The three forms of RFC 9110 5.6.7. Date.parse alone would take "0" for a date, and the last form for local time. */
function httpDate(text = ''): number {
  if (/^\w+, \d\d[ -]\w{3}[ -]\d+ [\d:]{8} GMT$/.test(text)) return Date.parse(text)
  return /^\w{3} \w{3} [ \d]\d [\d:]{8} \d{4}$/.test(text) ? Date.parse(`${text} GMT`) : Number.NaN
}

function lists(header: string, etag: string, { weak }: { weak: boolean }): boolean {
  return header.split(',').some((item) => ['*', etag, ...(weak ? [`W/${etag}`] : [])].includes(item.trim()))
}

/** Evaluates preconditions in the order of RFC 9110 13.2.2. `undefined` means that the file should be sent. */
export function checkPreconditions(headers: IncomingHttpHeaders, { etag, modifiedMs }: Version): 304 | 412 | undefined {
  const { 'if-match': match, 'if-none-match': noneMatch } = headers
  // An absent or malformed date parses as NaN, which fails both comparisons, so the header is ignored.
  if (match ? !lists(match, etag, { weak: false }) : modifiedMs > httpDate(headers['if-unmodified-since'])) return 412
  if (noneMatch ? lists(noneMatch, etag, { weak: true }) : modifiedMs <= httpDate(headers['if-modified-since']))
    return 304
  return undefined
}

/** The one range to send. `undefined` means the whole file: RFC 9110 lets a server ignore several ranges, or odd ones. */
export function chooseRange(
  headers: IncomingHttpHeaders,
  { etag, modifiedMs }: Version,
  size: number,
): { start: number; end: number } | 'unsatisfiable' | undefined {
  const { range, 'if-range': condition } = headers
  if (!range || size === 0 || !/^bytes=/i.test(range)) return undefined
  if (condition && condition !== etag && httpDate(String(condition)) !== modifiedMs) return undefined
  // A suffix longer than the file means all of it (RFC 9110 14.1.2), which range-parser would call unsatisfiable.
  const clamped = range.replace(
    /([=,]\s*-)(\d+)/g,
    (_, lead: string, length: string) => lead + Math.min(Number(length), size),
  )
  const ranges = parseRange(size, clamped, { combine: true })
  if (ranges === -1) return 'unsatisfiable'
  return ranges === -2 || ranges.length !== 1 ? undefined : ranges[0]
}
