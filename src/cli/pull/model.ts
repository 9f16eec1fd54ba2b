// The tables and views that get a schema, each with its names in TypeScript.
import { type Column, type Rule, readCatalog, readRelations, readViewColumns } from '../../data/migration/catalog.ts'
import { assignedIn } from '../../data/migration/triggers.ts'
import type { Repo } from '../../data/repo/repo.ts'
import { isPropertyName, snakeCase, splitTable } from '../../data/schema/names.ts'
import { sql } from '../../data/sql/sql.ts'
import { inPlainSpelling } from '../../data/structure/structure.ts'
import { camel } from '../gen/names.ts'
import { type ReadKey, readForeignKey, readPrimaryKey } from './clauses.ts'
import { Names, one, pascal, wordsIn } from './names.ts'

export interface Model {
  readonly table: string
  /** The name of its constant. */
  readonly type: string
  readonly file: string
  readonly isView: boolean
  readonly isSnakeCase: boolean
  readonly columns: readonly Column[]
  readonly rules: readonly Rule[]
  readonly primaryKey: readonly string[]
  /** Those whose other table has a schema too. */
  readonly foreignKeys: readonly ReadKey[]
  /** Each column's field. */
  readonly fields: ReadonlyMap<string, string>
  /** The names of its fields and associations. */
  readonly members: Names
  /** The columns that a trigger or a domain fills. */
  readonly filled: ReadonlySet<string>
  /** The columns whose sequence has passed what a number holds. */
  readonly huge: ReadonlySet<string>
}

/** The histories of other migration tools. */
const HISTORIES =
  /^(_prisma_migrations|__drizzle_migrations|schema_migrations|ar_internal_metadata|knex_migrations(_lock)?|SequelizeMeta|typeorm_metadata|adonis_schema(_versions)?|django_migrations|alembic_version|flyway_schema_history|databasechangelog(lock)?|kysely_migration(_lock)?|pgmigrations|goose_db_version)$/

/** A schema of one of these names would hide what its file, or the code that imports it, needs. */
const RESERVED =
  'Array Boolean Date Enums Error Function Map Number Object Partial Promise Record Row Set String Symbol'.split(' ')

interface Filler {
  id: number
  /** The columns whose domain has a default. */
  defaults: string[]
  /** The functions and arguments of the triggers that run before an insert. */
  sources: string[]
  calls: string[]
}

function filledIn(columns: readonly Column[], filler: Filler | undefined): Set<string> {
  const { defaults = [], sources = [], calls = [] } = filler ?? {}
  const assigned = sources.flatMap(assignedIn)
  const isArgument = (name: string) => calls.some((call) => call.includes(`('${name}'`))
  return new Set(
    columns.flatMap(({ name }) => ([...defaults, ...assigned].includes(name) || isArgument(name) ? name : [])),
  )
}

function fieldsFor(columns: readonly Column[], keepsNames: boolean): Pick<Model, 'fields' | 'members' | 'isSnakeCase'> {
  // No object literal could leave out a field that every object has.
  const members = new Names(Object.getOwnPropertyNames(Object.prototype))
  const wishes = (name: string) => [
    ...(keepsNames || /^\p{Ll}[\p{L}\d]*$/u.test(name) ? [name] : []),
    camel(wordsIn(name)),
  ]
  // Of `user_id` and `"userId"`, the second keeps its name.
  const order = columns
    .map(({ name }) => name)
    .toSorted((a, b) => Number(wishes(b)[0] === b) - Number(wishes(a)[0] === a))
  const fields = new Map(
    order.map((name) => [name, members.take(...wishes(name).filter(isPropertyName), camel(wordsIn(name)))]),
  )
  const fitting = (derive: (field: string) => string) =>
    [...fields].filter(([column, field]) => derive(field) === column).length
  return { fields, members, isSnakeCase: fitting(snakeCase) > fitting(String) }
}

/** Its function takes the row type of that very table, so it cannot be tried on another. */
const takesWholeRow = ({ definition }: Rule) => /\.\*/.test(definition.replace(/'[^']*'|"[^"]*"/g, 'x'))

/** `wanted` names the tables and views to describe. */
export function readModels(repo: Repo, wanted: ReadonlySet<string>, keepsNames: boolean): Promise<Model[]> {
  return inPlainSpelling(repo, async () => {
    const relations = [...(await readRelations(repo))].filter(
      ([table, { kind, name }]) => wanted.has(table) && kind !== 'other' && !HISTORIES.test(name),
    )
    const ids = relations.map(([, { id }]) => id)
    const catalog = await readCatalog(
      repo,
      relations.flatMap(([, { namespace }]) => namespace ?? []),
    )
    const views = await readViewColumns(repo, ids)
    const fillers = await repo.query<Filler>(sql`
      select id, array(select attname from pg_attribute join pg_type t on t.oid = atttypid where attrelid = id and typdefaultbin is not null) as defaults,
        coalesce(sources, '{}') as sources, coalesce(calls, '{}') as calls
      from unnest(${ids}::oid[]) as id, lateral (
        select array_agg(prosrc) as sources, array_agg(pg_get_triggerdef(g.oid)) filter (where prolang < 100) as calls
        from pg_trigger g join pg_proc p on p.oid = tgfoid where tgrelid = id and tgtype & 7 = 7) triggers`)
    const huge = await repo.query<{ id: number; name: string }>(sql`
      select refobjid as id, attname as name from pg_sequences
        join pg_namespace n on nspname = schemaname join pg_class s on relname = sequencename and relnamespace = n.oid
        join pg_depend on classid = 'pg_class'::regclass and objid = s.oid join pg_attribute on attrelid = refobjid and attnum = refobjsubid
      where abs(coalesce(last_value, start_value)::numeric) > ${Number.MAX_SAFE_INTEGER}`)
    const invalid = await repo.query<{ id: number; name: string }>(sql`
      select indrelid as id, relname as name from pg_index join pg_class c on c.oid = indexrelid where not indisvalid and relkind = 'i'`)
    const described = relations.filter(([, { id }]) => views.has(id))
    const types = new Names(RESERVED)
    const files = new Names(['enums'])
    return described.map(([table, { id, kind }]): Model => {
      const { namespace, name } = splitTable(table)
      const { columns, rules: all } = catalog.get(table) ?? { columns: views.get(id) ?? [], rules: [] }
      const rules = all.filter(
        (rule) => !takesWholeRow(rule) && !invalid.some((index) => index.id === id && index.name === rule.name),
      )
      const qualified = namespace === undefined ? [] : [pascal([...wordsIn(namespace), ...one(name)])]
      const type = types.take(pascal(one(name)), ...qualified, pascal([...one(name), kind]))
      const foreignKeys = rules.flatMap((rule) => readForeignKey(rule) ?? [])
      return {
        ...{ table, type, columns, rules, ...fieldsFor(columns, keepsNames) },
        file: files.take(wordsIn(type).join('_')).replaceAll('_', '-'),
        isView: kind === 'view',
        primaryKey: rules.flatMap((rule) => readPrimaryKey(rule) ?? []),
        foreignKeys: foreignKeys.filter(({ target }) => described.some(([other]) => other === target)),
        huge: new Set(huge.flatMap((column) => (column.id === id ? column.name : []))),
        filled: filledIn(
          columns,
          fillers.find((filler) => filler.id === id),
        ),
      }
    })
  })
}
