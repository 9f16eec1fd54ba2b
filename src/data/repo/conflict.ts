import { KilonovaError } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { columnOf, type Schema } from '../schema/schema.ts'
import { inline, quote, raw, type Sql } from '../sql/sql.ts'

type Target<Name> = Name | readonly Name[] | { readonly constraint: string }

export interface SkipOnConflict<Name extends string = string> {
  /** Fields with a unique index, or a named constraint. Without it, any conflict is skipped. */
  target?: Target<Name>
  action: 'nothing'
}

export interface ReplaceOnConflict<Name extends string = string> {
  target: Target<Name>
  /** `replaceAll` keeps the primary key and `inserted_at`. Either way, `updated_at` moves. */
  action: 'replaceAll' | { readonly replace: readonly Name[] }
}

export type OnConflict<Name extends string = string> = SkipOnConflict<Name> | ReplaceOnConflict<Name>

function targetSql(schema: Schema, target: Target<string> | undefined): string {
  if (target === undefined) return ''
  if (typeof target === 'object' && 'constraint' in target) return ` on constraint ${quote(target.constraint)}`
  const names = typeof target === 'string' ? [target] : target
  for (const name of names) columnOf(schema, name)
  // PostgreSQL uses a partial index only when the statement repeats its condition.
  const partial = schema.options.indexes?.find(
    ({ on, unique, where }) =>
      unique && where && on.length === names.length && names.every((name) => on.includes(name)),
  )
  return ` (${names.map(quote).join(', ')})${partial?.where ? ` where ${inline(partial.where)}` : ''}`
}

const NO_CLAUSE = raw('')

export function conflictSql(schema: Schema, conflict: OnConflict | undefined): Sql {
  if (!conflict) return NO_CLAUSE
  checkOptions('onConflict', conflict, ['target', 'action'])
  const { target, action } = conflict
  const start = ` on conflict${targetSql(schema, target)}`
  if (action === 'nothing') return raw(`${start} do nothing`)
  if (target === undefined || (action !== 'replaceAll' && !Array.isArray(action?.replace))) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      "onConflict needs action: 'nothing', or a target with action: 'replaceAll' or { replace: [fields] }.",
    )
  }
  const listed = action === 'replaceAll' ? undefined : action.replace.filter((name) => columnOf(schema, name))
  const replaced = [...schema.columns]
    .filter(([name, spec]) =>
      listed ? listed.includes(name) || spec.stamp === 'update' : !spec.primaryKey && spec.stamp !== 'insert',
    )
    .map(([name]) => quote(name))
  if (replaced.length === 0)
    throw new KilonovaError('KN_BAD_OPTION', `There is nothing to replace in ${schema.label}. Use action: 'nothing'.`)
  return raw(`${start} do update set ${replaced.map((name) => `${name} = excluded.${name}`).join(', ')}`)
}
