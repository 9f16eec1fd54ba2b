// Apart from `generate`, so that an app does not load that at every start.
import type { GenerateOptions } from './generate.ts'

/**
 * Writes a reversible migration from what the existing migrations build to what the schemas describe, and returns its
 * path; or `null` if they agree. What the schemas do not say is left as it is. It refuses to drop anything that `drop`
 * does not name, and to loosen anything that `alter` does not.
 */
export async function generateMigration(options: GenerateOptions): Promise<string | null> {
  const { generate } = await import('./generate.ts')
  return (await generate(options)).path
}
