import { existsSync, readFileSync } from 'node:fs'
import { KilonovaError, messageOf } from '../error.ts'
import { checkOptions } from '../options.ts'

/** The `kilonova` key of an app's package.json: what must be known before any of the app's code runs. */
export interface ProjectSettings {
  app?: string
  /** Commands that `dev` runs beside the app, each as a program and its arguments. */
  watchers?: string[][]
  /** Variables that the preload takes out of `process.env`. */
  secrets?: string[]
  outbound?: { allow?: string[]; mode?: 'enforce' | 'report'; programs?: string[]; workers?: boolean }
  /** More paths that `start --hardened` may read and write. */
  hardened?: { read?: string[]; write?: string[]; addons?: boolean }
  /** Reasons for accepting audit findings, by `rule place`. */
  accept?: Record<string, string>
}

/** `undefined` if there is no such file. `T` is the caller's word for its shape. */
export function readJsonFile<T>(path: string): T | undefined {
  if (!existsSync(path)) return undefined
  try {
    return JSON.parse(readFileSync(path, 'utf8').replace(/^\ufeff/, ''))
  } catch (cause) {
    throw new KilonovaError('KN_CONFIG', `${path} cannot be read as JSON: ${messageOf(cause)}`, { cause })
  }
}

export function projectSettings(): ProjectSettings {
  const settings = readJsonFile<{ kilonova?: ProjectSettings }>('package.json')?.kilonova ?? {}
  checkOptions('"kilonova" in package.json', settings, ['app', 'watchers', 'secrets', 'outbound', 'hardened', 'accept'])
  const { secrets, outbound: { allow, programs } = {}, hardened = {} } = settings
  checkOptions('"kilonova.hardened" in package.json', hardened, ['read', 'write', 'addons'])
  // A string would be taken letter by letter, and its "/" would grant the whole file system.
  for (const [name, list = []] of Object.entries({
    secrets,
    allow,
    programs,
    read: hardened.read,
    write: hardened.write,
  })) {
    if (!Array.isArray(list) || !list.every((item) => typeof item === 'string' && item))
      throw new KilonovaError('KN_CONFIG', `Under "kilonova" in package.json, "${name}" must be a list of strings.`)
  }
  return settings
}
