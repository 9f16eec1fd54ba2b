import { pathToFileURL } from 'node:url'
import { codeOf } from '../error.ts'
import { loadPeer } from './optional-peer.ts'

let enabled: Promise<void> | undefined

/** Lets this process import TypeScript from now on, through tsx. */
export function enableTypeScript(): Promise<void> {
  enabled ??= loadPeer('tsx', 'Running TypeScript', () => import('tsx/esm/api')).then(({ register }) => {
    process.setSourceMapsEnabled(true)
    register()
  })
  return enabled
}

/** Imports one of the application's files, turning to tsx if it is TypeScript that this Node.js cannot run. */
export async function importSource(path: string): Promise<Record<string, unknown>> {
  const url = pathToFileURL(path).href
  try {
    return await import(url)
  } catch (error) {
    if (codeOf(error) !== 'ERR_UNKNOWN_FILE_EXTENSION') throw error
    await enableTypeScript()
    return import(`${url}?again`) // The failure is cached under the first URL.
  }
}
