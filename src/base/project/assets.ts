import { fileURLToPath } from 'node:url'

/** The folder of this copy of Kilonova. */
export const PACKAGE_ROOT: string = fileURLToPath(new URL('../../..', import.meta.url))

/** A file that ships with the package and is not code of its own: a template, or a script for browsers. */
export function assetPath(name: string): string {
  return fileURLToPath(new URL(`../../../assets/${name}`, import.meta.url))
}
