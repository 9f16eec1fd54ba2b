// What a request's conditions and range make of a file.
import type { IncomingHttpHeaders } from 'node:http'
import parseRange from 'range-parser'
import { httpDate, type Version } from '../http/headers/preconditions.ts'

export { checkPreconditions } from '../http/headers/preconditions.ts'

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
