import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'

/** A path relative to the working directory, or a `file:` URL, as an absolute path. */
export function absolutePath(path: string | URL): string {
  return resolve(typeof path === 'string' ? path : fileURLToPath(path))
}
