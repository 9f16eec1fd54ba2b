import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { KilonovaError } from '../base/error.ts'
import type { Engine, EngineSettings } from '../views/engine.ts'
import { fail } from '../views/options.ts'
import type { Bodies } from './message.ts'

/** Renders whichever of a template's two files there are. In the text, nothing is escaped. */
export function mailTemplates(settings: () => EngineSettings): (name: string, variables: object) => Promise<Bodies> {
  const engines = new Map<string, Engine>()

  async function part(name: string, kind: 'text' | 'html', variables: object): Promise<string | undefined> {
    const file = `${name}.${kind}.liquid`
    if (!existsSync(join(settings().folder, file))) return undefined
    const { createEngine } = await import('../views/engine.ts')
    const engine = engines.get(kind) ?? createEngine({ ...settings(), isText: kind === 'text' })
    engines.set(kind, engine)
    try {
      return await engine(file, { ...variables }, {})
    } catch (cause) {
      fail(file, cause)
    }
  }

  return async (name, variables) => {
    const [text, html] = [await part(name, 'text', variables), await part(name, 'html', variables)]
    if (text !== undefined || html !== undefined) return { text, html }
    throw new KilonovaError(
      'KN_VIEW',
      `There is neither ${name}.text.liquid nor ${name}.html.liquid in ${settings().folder}.`,
    )
  }
}
