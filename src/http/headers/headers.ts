import { validateHeaderName, validateHeaderValue } from 'node:http'
import { refusePromise } from '../../base/async/unawaited.ts'
import { KilonovaError } from '../../base/error.ts'
import { headerText, NOT_ASCII } from '../bodies/charset.ts'
import { withEncodedName } from './disposition.ts'

/** Response headers by lower-case name. A list is sent as one header per item. */
export type Headers = Record<string, string | string[]>

export function isValidHeader(name: string, value: string | readonly string[]): boolean {
  try {
    validateHeaderName(name)
    for (const item of typeof value === 'string' ? [value] : value) validateHeaderValue(name, item)
    return true
  } catch {
    return false
  }
}

type HeaderValue = string | number | readonly string[] | undefined

/** Headers as a program gives them: by name, or as a `Headers`, a `Map` or a list of pairs. */
export type GivenHeaders = Readonly<Record<string, HeaderValue>> | Iterable<readonly [string, HeaderValue]>

/** Percent-encodes what a URL cannot hold, line breaks among it. */
export function encodeLocation(url: string): string {
  return url
    .toWellFormed()
    .replace(/^[^?#]+/, (path) => path.replace(/%(?![\da-f]{2})/gi, '%25'))
    .replace(/[^\x21-\x7e]+/g, encodeURIComponent)
}

/** The headers that have a standard spelling for text beyond ASCII. Any other is sent as Latin-1. */
const ENCODERS = new Map([
  ['content-disposition', withEncodedName],
  ['location', encodeLocation],
])

/** Of an answer to `fetch`, these describe a connection and a compressed body that are no longer there. */
function staleNames(headers: globalThis.Headers): string[] {
  try {
    headers.delete('x-kilonova-probe') // Only the headers of such an answer refuse every change.
    return []
  } catch {
    return [
      'connection',
      'keep-alive',
      ...(headers.has('content-encoding') ? ['content-encoding', 'content-length'] : []),
    ]
  }
}

/** Lower-cases names and refuses line breaks where the mistake is made, so that the stack trace points at it. */
export function cleanHeaders(given: GivenHeaders): Headers {
  refusePromise(given, 'The headers option')
  const headers: Headers = {}
  const isList = Symbol.iterator in given
  for (const [spelt, raw] of isList ? given : Object.entries(given)) {
    if (raw === undefined) continue
    refusePromise(raw, `The header "${spelt}"`)
    const name = spelt.toLowerCase()
    let value = typeof raw === 'object' ? [...raw] : String(raw)
    if (typeof value === 'string' && NOT_ASCII.test(value) && !/[\r\n]/.test(value))
      value = ENCODERS.get(name)?.(headerText(value)) ?? value
    if (!isValidHeader(name, value)) {
      throw new KilonovaError(
        'KN_BAD_REPLY',
        `The header ${JSON.stringify(spelt)} holds a line break or another character that HTTP forbids. Encode it first.`,
      )
    }
    const earlier = Object.hasOwn(headers, name) && (isList || name === 'set-cookie') ? headers[name] : undefined
    headers[name] = earlier === undefined ? value : [earlier, value].flat()
  }
  // By its tag, since naming the global class would load all of fetch.
  if (isList && String(given) === '[object Headers]')
    for (const name of staleNames(given as globalThis.Headers)) delete headers[name]
  return headers
}

export function wrongLength(length: number): KilonovaError {
  return new KilonovaError(
    'KN_BAD_REPLY',
    `The body is not the ${length} bytes that its content-length says. If the headers are a copy of a fetched answer's, delete content-length and content-encoding: fetch has decompressed the body.`,
  )
}

/** Lays `source` over `target`, where cookies and `Vary` add up. Lists are copied, since a reply may be a constant and a hook may add to them. */
export function mergeHeaders(target: Headers, source: Readonly<Headers> | undefined): Headers {
  for (const name in source) {
    const value = source[name] ?? ''
    if (name === 'vary' && target.vary) for (const item of String(value).split(',')) addVary(target, item.trim())
    else if (name === 'set-cookie' && target[name]) addCookies(target, [value].flat())
    else target[name] = typeof value === 'string' ? value : [...value]
  }
  return target
}

/** Adds `Set-Cookie` lines, keeping those already there. */
export function addCookies(headers: Headers, lines: readonly string[]): void {
  const earlier = [headers['set-cookie'] ?? []].flat().filter((line) => !lines.includes(line))
  headers['set-cookie'] = [...earlier, ...lines]
}

/** Adds a name to `Vary`, keeping those already there. */
export function addVary(headers: Headers, name: string): void {
  const current = headers.vary
  if (current === undefined) headers.vary = name
  else if (
    !String(current)
      .toLowerCase()
      .split(/\s*,\s*/)
      .includes(name.toLowerCase())
  )
    headers.vary = `${current}, ${name}`
}

/** The weights in an `Accept`-style header, by lower-case name. */
export function weights(header: string | undefined): Map<string, number> {
  const found = new Map<string, number>()
  for (const item of header?.toLowerCase().split(',') ?? []) {
    const [name = '', ...parameters] = item.split(';').map((part) => part.trim())
    const quality = parameters.find((parameter) => parameter.startsWith('q='))
    found.set(name, quality === undefined ? 1 : Number(quality.slice(2)) || 0)
  }
  return found
}

/** Those of the two encodings that the client would rather have than plain bytes, best first. */
export function acceptedEncodings(header: string | undefined): ('br' | 'gzip')[] {
  const accepted = weights(header)
  const weight = (name: string) => accepted.get(name) ?? accepted.get('*') ?? 0
  const ordered = weight('br') >= weight('gzip') ? (['br', 'gzip'] as const) : (['gzip', 'br'] as const)
  return ordered.filter((name) => weight(name) > 0 && weight(name) >= (accepted.get('identity') ?? 0))
}
