import { KilonovaError } from '../base/error.ts'
import { decodePath, splitPath } from '../http/request/path.ts'

export type Segment = { kind: 'static'; text: string } | { kind: 'param'; name: string } | { kind: 'wildcard' }

type NameIn<Part> = Part extends `:${infer Name}` ? Name : Part extends '*' ? '*' : never
type NamesIn<Path> = Path extends `${infer Head}/${infer Rest}` ? NameIn<Head> | NamesIn<Rest> : NameIn<Path>

/** The parameters of a path: `/posts/:id/*` gives `{ id: string, '*': string }`. */
export type ParamsOf<Path extends string> = { readonly [Name in NamesIn<Path>]: string }

/** A path under a prefix, without a doubled or final slash. */
export function joinPaths(prefix: string, path: string): string {
  if (typeof path !== 'string' || (path !== '' && !path.startsWith('/'))) {
    throw new KilonovaError('KN_BAD_ROUTE', `The path "${String(path)}" must start with "/".`)
  }
  return `${prefix === '/' ? '' : prefix}${path}`.replace(/(?<=[^/])\/$/, '') || '/'
}

export function parsePattern(path: string): Segment[] {
  const refuse = (problem: string) => new KilonovaError('KN_BAD_ROUTE', `The route "${path}" ${problem}.`)
  if (/[?#]/.test(path)) throw refuse('has a "?" or "#". Paths have no optional parts; read the query from req.query')
  const parts = splitPath(path)
  const names = new Set<string>()
  return parts.map((part, index): Segment => {
    if (part === '' || part === '.' || part === '..') throw refuse('has an empty or dot segment')
    if (part === '*' && index === parts.length - 1) return { kind: 'wildcard' }
    if (part.includes('*')) throw refuse('has a "*" that is not its whole last segment')
    if (!part.startsWith(':')) {
      const [text] = decodePath(`/${Buffer.from(part).toString('latin1')}`) ?? []
      if (text === undefined) throw refuse('has a malformed percent-escape. Write "%" as "%25"')
      return { kind: 'static', text }
    }
    const name = part.slice(1)
    if (!/^[A-Za-z_]\w*$/.test(name) || name === '__proto__') {
      throw refuse(`has the parameter "${part}". A parameter is a whole segment, named with letters, digits and "_"`)
    }
    if (names.has(name)) throw refuse(`names the parameter "${part}" twice`)
    names.add(name)
    return { kind: 'param', name }
  })
}

/** Equal for two patterns that match the same paths. */
export function shapeOf(pattern: readonly Segment[]): string {
  return pattern
    .map((segment) => (segment.kind === 'static' ? `/${encodeURIComponent(segment.text)}` : `/:${segment.kind}`))
    .join('')
}

export function readParams(pattern: readonly Segment[], segments: readonly string[]): Record<string, string> {
  const params: Record<string, string> = {}
  for (let index = 0; index < pattern.length; index++) {
    const segment = pattern[index]
    if (segment?.kind === 'param') params[segment.name] = segments[index] ?? ''
    else if (segment?.kind === 'wildcard') params['*'] = segments.slice(index).join('/')
  }
  return params
}
