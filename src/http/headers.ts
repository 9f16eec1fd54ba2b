import { validateHeaderName, validateHeaderValue } from 'node:http'
import { KilonovaError } from '../base/error.ts'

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

/** Lower-cases names and refuses line breaks where the mistake is made, so that the stack trace points at it. */
export function cleanHeaders(
  given: Readonly<Record<string, string | number | readonly string[] | undefined>>,
): Headers {
  const headers: Headers = {}
  for (const [name, raw] of Object.entries(given)) {
    if (raw === undefined) continue
    const value = typeof raw === 'object' ? [...raw] : String(raw)
    if (!isValidHeader(name, value)) {
      throw new KilonovaError(
        'KN_BAD_REPLY',
        `The header ${JSON.stringify(name)} holds a line break or another character that HTTP forbids. Encode it first.`,
      )
    }
    headers[name.toLowerCase()] = value
  }
  return headers
}

export function wrongLength(length: number): KilonovaError {
  return new KilonovaError('KN_BAD_REPLY', `The body is not the ${length} bytes that its content-length says.`)
}

/** Lays `source` over `target`. Lists are copied, since a reply may be a constant and a hook may add to them. */
export function mergeHeaders(target: Headers, source: Readonly<Headers> | undefined): Headers {
  for (const name in source) {
    const value = source[name] ?? ''
    if (name === 'vary' && target.vary) for (const item of String(value).split(',')) addVary(target, item.trim())
    else target[name] = typeof value === 'string' ? value : [...value]
  }
  return target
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
