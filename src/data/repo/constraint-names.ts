import { KilonovaError } from '../../base/error.ts'
import type { ChangeState } from '../changeset/state.ts'
import { constraintsOf } from '../schema/constraints.ts'
import type { Schema } from '../schema/schema.ts'
import { quote, sql } from '../sql/sql.ts'
import type { CallOptions, Session } from './session.ts'

/** The names that each repo has found. One that was missing is looked for again, since a migration may have made it. */
const found = new WeakMap<Session, Set<string>>()

/** Any table's name counts: a write reaches others through views, partitions and triggers. A trigger may also raise its own. */
async function isInDatabase(session: Session, name: string, options?: CallOptions): Promise<boolean> {
  const { rows } = await session.run(
    sql`select where exists (select from pg_constraint where conname::text = ${name})
      or exists (select from pg_class where relkind in ('i', 'I') and relname::text = ${name})
      or exists (select from pg_proc where strpos(prosrc, ${`'${name}'`}) > 0)`,
    options,
  )
  return rows.length > 0
}

async function namesOn(session: Session, schema: Schema, options?: CallOptions): Promise<string> {
  const table = sql`to_regclass(${quote(schema.table)})`
  const { rows } = await session.run(
    sql`select conname as name from pg_constraint where conrelid = ${table} and contype <> 'n'
      union select relname from pg_index join pg_class on oid = indexrelid where indrelid = ${table} and indisunique
      order by name`,
    options,
  )
  return rows.map(({ name }) => name).join(', ') || 'none'
}

/** Refuses a rule whose `name` no violation could have. What the schema does not declare may have been made by hand. */
export async function checkConstraintNames(
  session: Session,
  { schema, constraints }: ChangeState,
  options?: CallOptions,
): Promise<void> {
  const known = found.get(session) ?? new Set()
  found.set(session, known)
  for (const { kind, name } of constraints) {
    if (name === undefined || known.has(name)) continue
    const isDeclared = constraintsOf(schema).some((constraint) => constraint.name === name)
    if (!isDeclared && !(await isInDatabase(session, name, options))) {
      throw new KilonovaError(
        'KN_BAD_QUERY',
        `${kind}() names "${name}", but the database has no such constraint. ${schema.label} has: ${await namesOn(session, schema, options)}. Correct the name, leave it out, or run the migration that makes it.`,
      )
    }
    known.add(name)
  }
}
