import { realpath } from 'node:fs/promises'
import { isAbsolute, join, relative, sep } from 'node:path'
import { codeOf } from '../base/error.ts'

const NOT_THERE = new Set(['ENOENT', 'ENOTDIR', 'ENAMETOOLONG', 'ELOOP', 'EISDIR', 'ERR_INVALID_ARG_VALUE'])

/** For `.catch()`: a file that is not there is an answer, while any other failure stays one. */
export function absent(error: unknown): undefined {
  if (NOT_THERE.has(codeOf(error) ?? '')) return undefined
  throw error
}

/** Covers `.`, `..` and dotfiles, and the separators that decoding can put inside a segment. */
const isForbidden = (name: string) => name === '' || name.startsWith('.') || /[/\\\0]/.test(name)

/** RFC 8615's folder is the one dotted name that is meant for the public. */
const withoutWellKnown = (names: readonly string[]) => (names[0] === '.well-known' ? names.slice(1) : names)

/** Kubernetes mounts each file as a link into a folder such as `..2026_01_01`. A link may lead there; a client may not ask. */
const isMountFolder = (name: string) => /^\.\.\w/.test(name)

/** The real path of `names` inside `folder`. `undefined` if it is missing, hidden or, by any link, outside. */
export async function locate(folder: string, names: readonly string[]): Promise<string | undefined> {
  if (withoutWellKnown(names).some(isForbidden)) return undefined
  const path = await realpath(join(folder, ...names)).catch(absent)
  if (path === undefined) return undefined
  // A real path has no links in it, so a folder that it starts with is real too.
  const root = path.startsWith(folder + sep) ? folder : await realpath(folder).catch(absent)
  if (root === undefined) return undefined
  const inside = relative(root, path)
  const steps = withoutWellKnown(inside.split(sep).filter((name) => !isMountFolder(name)))
  return inside === '' || !(isAbsolute(inside) || steps.some(isForbidden)) ? path : undefined
}
