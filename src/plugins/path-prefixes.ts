import { KilonovaError } from '../base/error.ts'
import { decodePath } from '../http/request/path.ts'

/** Tests a path's segments against prefixes, whole segment by whole segment. `:name` stands for any one segment. */
export function pathPrefixes(option: string, prefixes: readonly string[]): (segments: readonly string[]) => boolean {
  if (!Array.isArray(prefixes))
    throw new KilonovaError('KN_BAD_OPTION', `${option} is a list of paths, such as ['/api'].`)
  const patterns = prefixes.map((prefix) => {
    const segments = decodePath(Buffer.from(String(prefix).replace(/\/\*$/, '/')).toString('latin1'))
    if (segments && !segments.some((segment) => segment === '' || segment.includes('*'))) return segments
    throw new KilonovaError(
      'KN_BAD_OPTION',
      `${option}: "${prefix}" is not a path such as /api. It covers everything below itself.`,
    )
  })
  return (segments) =>
    patterns.some(
      (pattern) =>
        pattern.length <= segments.length &&
        pattern.every((part, index) => part === segments[index] || part.startsWith(':')),
    )
}
