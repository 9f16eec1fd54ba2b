import { codeOf, KilonovaError } from '../error.ts'

/** Loads an optional peer dependency, or says how to install it. */
export async function loadPeer<T>(packages: string, purpose: string, load: () => Promise<T>): Promise<T> {
  try {
    return await load()
  } catch (cause) {
    if (codeOf(cause) !== 'ERR_MODULE_NOT_FOUND') throw cause
    throw new KilonovaError(
      'KN_MISSING_PEER',
      `${purpose} needs a package that is not installed. Run: npm install ${packages}`,
      { cause },
    )
  }
}
