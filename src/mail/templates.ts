import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { KilonovaError } from '../base/error.ts'
import { Secret } from '../base/secrets/secret.ts'
import type { EngineSettings } from '../views/engine.ts'
import { fail } from '../views/options.ts'
import type { Render } from './engine.ts'
import type { Bodies } from './message.ts'

export const unrevealed = (): KilonovaError =>
  new KilonovaError('KN_BAD_VALUE', 'A Secret would be sent as "[redacted]". To send its value, call reveal().')

function holds(value: unknown, test: (value: unknown) => boolean, seen = new Set<unknown>()): boolean {
  if (test(value)) return true
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value) || seen.has(value)) return false
  seen.add(value)
  return Object.values(value).some((inner) => holds(inner, test, seen))
}

/** What an object becomes when it is printed, also after filters. */
const showsObject = (text: unknown) =>
  typeof text === 'string' && /(\[|%5B)object(\W|%20)[a-z]+((\W|%20)iterator)?(\]|%5D)/i.test(text)

/** Renders whichever of a template's two files there are. In the text, nothing is escaped. */
export function mailTemplates(settings: () => EngineSettings): (name: string, variables: object) => Promise<Bodies> {
  const engines = new Map<string, Render>()

  async function part(name: string, kind: 'text' | 'html', variables: object): Promise<string | undefined> {
    const file = `${name}.${kind}.liquid`
    if (!existsSync(join(settings().folder, file))) return undefined
    const { createMailEngine } = await import('./engine.ts')
    const engine = engines.get(kind) ?? createMailEngine(settings(), kind === 'text')
    engines.set(kind, engine)
    try {
      return await engine(file, { ...variables })
    } catch (cause) {
      fail(file, cause)
    }
  }

  return async (name, variables) => {
    if (holds(variables, (value) => value instanceof Secret)) throw unrevealed()
    const [text, html] = [await part(name, 'text', variables), await part(name, 'html', variables)]
    if ([text, html].some(showsObject) && !holds(variables, showsObject))
      throw new KilonovaError('KN_VIEW', `The template "${name}" prints an object. Name one of its properties.`)
    if (text?.trim() || html?.trim()) return { text, html }
    if (text !== undefined || html !== undefined)
      throw new KilonovaError('KN_VIEW', `The template "${name}" gave nothing.`)
    throw new KilonovaError(
      'KN_VIEW',
      `There is neither ${name}.text.liquid nor ${name}.html.liquid in ${settings().folder}.`,
    )
  }
}
