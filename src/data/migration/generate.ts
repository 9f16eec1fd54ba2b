import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { absolutePath } from '../../base/project/path.ts'
import type { Repo } from '../repo/repo.ts'
import { type Comparison, compare, type Wishes } from './compare.ts'
import { escaped, fileText } from './file-text.ts'
import { keptBy, nextVersion } from './files.ts'
import { migrator } from './migrator.ts'
import { rehearse } from './rehearse.ts'
import { undone, withScratch } from './scratch.ts'

export interface GenerateOptions extends Wishes {
  folder: string | URL
  /** Such as `add_tags`. */
  name: string
  /** A database that can be thrown away, on which the migrations are replayed. Default: an embedded one in memory. */
  scratch?: Repo
}

function refuseWithoutLeave({ unconfirmed, questions }: Comparison): void {
  if (unconfirmed.size > 0) {
    const lines = [...unconfirmed].map(
      ([name, others]) => `\n  ${name}${others.length > 0 ? ` (or was it renamed to ${others.join(' or ')}?)` : ''}`,
    )
    throw new KilonovaError(
      'KN_MIGRATION',
      `The schemas no longer have:${lines.join('')}\nNothing was written. For each, say what you mean: drop, rename or keep (on the command line: --drop name, --rename old=new, --keep name).`,
    )
  }
  if (questions.length === 0) return
  throw new KilonovaError(
    'KN_MIGRATION',
    `To follow the schemas:${questions.map((line) => `\n  ${line}`).join('')}\nNothing was written. For each, say what you mean: alter or keep (on the command line: --alter name, --keep name).`,
  )
}

interface Generated {
  readonly path: string | null
  /** What the file's comments say of its way up. */
  readonly warnings: readonly string[]
  /** Where the database has more than the schemas say. */
  readonly left: readonly string[]
}

/** `generateMigration`, with what a person should be told. */
export async function generate(options: GenerateOptions): Promise<Generated> {
  const known = ['folder', 'name', 'schemas', 'rename', 'drop', 'alter', 'keep', 'scratch'] as const
  checkOptions('generateMigration()', options, known)
  const { name } = options
  if (!/^[\w-]+$/.test(name ?? ''))
    throw new KilonovaError('KN_MIGRATION', 'A migration needs a name of letters, digits and "_", such as add_tags.')
  const folder = absolutePath(options.folder)
  await mkdir(folder, { recursive: true })
  return withScratch(options.scratch, async (scratch) => {
    await migrator(scratch, folder).migrate()
    const remembered = await keptBy(folder)
    const found = await undone(scratch, () => compare(scratch, options, remembered))
    refuseWithoutLeave(found)
    const { up, down, left, newlyKept } = found
    if (up.length === 0) return { path: null, warnings: [], left }
    const lines = await undone(scratch, () =>
      rehearse(scratch, { ...found, up: up.map(escaped), down: down.map(escaped) }),
    )
    const path = join(folder, `${await nextVersion(folder)}_${name}.ts`)
    await writeFile(path, fileText({ up: lines.up, down: lines.down, keep: newlyKept }), { flag: 'wx' })
    return {
      path,
      warnings: [...new Set([...lines.up.flatMap(({ warning }) => warning ?? []), ...lines.notes, ...found.notes])],
      left,
    }
  })
}
