import { valueOrThrow } from '../../base/result.ts'
import type { Repo } from '../repo/repo.ts'
import { type Constraint, constraintsOfAll } from '../schema/constraints.ts'
import { joinTable } from '../schema/names.ts'
import type { ColumnSpec, Schema } from '../schema/schema.ts'
import { inline, literal, Sql, sql } from '../sql/sql.ts'
import { localName } from './paths.ts'
import { COLUMN_TRIMMINGS, readTrimmings, type Trimmings } from './trimmings.ts'

export interface Column {
  readonly name: string
  readonly type: string
  readonly nullable: boolean
  readonly identity: 'by default' | 'always' | null
  readonly default: string | null
  /** The expression of a generated column, with how it is kept: `(a * b) stored`. */
  readonly generated?: string | null
  /** For a new column, that it is `serial` in place of an identity. */
  readonly isSerial?: boolean
  // The rest is known only of a column that was read from a database.
  /** The sequence behind a `serial` column, which its default draws from. */
  readonly sequence?: string | null
  readonly sequenceOptions?: string | null
  readonly collation?: string | null
  /** The type below any domains. */
  readonly base?: string
  /** The members of a native enum. */
  readonly labels?: readonly string[] | null
  /** How an identity counts, unless it is from 1 by 1: `(start 500 increment 5)`. */
  readonly counting?: string | null
  /** How large values are kept, where that is not the type's own way: `set storage main`. */
  readonly storage?: readonly string[]
  readonly comment?: string | null
  /** Statements that bring back its privileges and statistics. */
  readonly trimmings?: readonly string[]
}

export interface Rule extends Omit<Constraint, 'fields'> {
  /** For a key or an index that was read from a database, what it covers, without method, order or other options. */
  readonly covers?: string | null
  /** What its index is to the table: `replica identity using index` or `cluster on`. */
  readonly roles?: readonly string[] | null
  readonly comment?: string | null
  readonly indexComment?: string | null
}

export interface Table {
  readonly columns: readonly Column[]
  /** Constraints and indexes. */
  readonly rules: readonly Rule[]
  readonly trimmings?: Trimmings | undefined
}

/** The structure of a database: its tables by name. */
export type Catalog = ReadonlyMap<string, Table>

function columnFor(spec: ColumnSpec): Column {
  const { type, default: given } = spec
  const isConstant = given != null && typeof given !== 'function' && !spec.encrypted
  return {
    name: spec.column,
    type: type.storedAs ?? type.sql,
    nullable: spec.nullable === true,
    identity: spec.identity ? 'by default' : null,
    default: given instanceof Sql ? `(${inline(given)})` : isConstant ? literal(type.write(given)) : null,
    generated: spec.generated ? `(${inline(spec.generated)}) stored` : null,
  }
}

/** What schemas ask for, in our own spelling. To compare it with a database, create it and read it back. */
export function catalogOf(schemas: readonly Schema[], current?: string): Catalog {
  const constraints = constraintsOfAll(schemas)
  return new Map(
    schemas.map((schema) => [
      localName(schema.table, current),
      { columns: [...schema.columns.values()].map(columnFor), rules: constraints.get(schema) ?? [] },
    ]),
  )
}

/** Runs catalog queries, which the planner takes for large ones, and would spend seconds on compiling. */
export async function withoutJit<T>(repo: Repo, read: () => Promise<T>): Promise<T> {
  const result = await repo.transaction(async () => {
    await repo.query(sql`set local jit = off`)
    return { ok: true, value: await read() } as const
  })
  return valueOrThrow(result)
}

/**
 * The tables of the current schema and of these others, as PostgreSQL spells them. Kilonova's own tables, and
 * extensions', are left out.
 */
export function readCatalog(repo: Repo, namespaces: readonly string[] = []): Promise<Catalog> {
  return withoutJit(repo, () => readTables(repo, namespaces))
}

/** `bottom` has, for each column's type, the type below its domains and arrays. */
const BOTTOM_TYPES = sql`under (type, base, size, brackets) as (
      select oid, oid, -1, '' from pg_type where oid in (select atttypid from pg_attribute)
      union all
      select type, case typtype when 'd' then typbasetype else typelem end, greatest(size, typtypmod), case typtype when 'd' then brackets else '[]' end
      from under join pg_type on oid = base where typtype = 'd' or typinput = 'array_in'::regproc
    ), bottom as (
      select under.* from under join pg_type on oid = base where typtype <> 'd' and typinput <> 'array_in'::regproc
    )`

const BASE_TYPE = sql`format_type(b.base, greatest(atttypmod, b.size)) || b.brackets`

async function readTables(repo: Repo, namespaces: readonly string[]): Promise<Catalog> {
  const relations = await readRelations(repo)
  const wanted = [...relations.values()].filter(
    ({ kind, namespace }) => kind === 'table' && (namespace === undefined || namespaces.includes(namespace)),
  )
  const ids = wanted.map(({ id }) => id)
  const tables = await repo.query<{ id: number } & Table>(sql`
    with recursive ${BOTTOM_TYPES}, covered as not materialized (
      select pg_index.*, concat(case when indisprimary then 'primary' when indisunique then 'unique' end,
        array(select pg_get_indexdef(indexrelid, n, true) from generate_series(1, indnkeyatts) n),
        pg_get_expr(indpred, indrelid, true)) as covers,
        array_remove(array[case when indisreplident then 'replica identity using index' end, case when indisclustered then 'cluster on' end], null) as roles,
        obj_description(indexrelid, 'pg_class') as comment
      from pg_index
    )
    select t.oid as id,
      (select coalesce(json_agg(to_jsonb(c) - 'position' order by c.position), '[]') from (
        select a.attnum as position, a.attname as name, format_type(a.atttypid, a.atttypmod) as type,
          not a.attnotnull or exists (
            select from pg_constraint where conrelid = t.oid and conkey = array[a.attnum] and contype = 'n' and not convalidated) as nullable,
          case a.attidentity when 'a' then 'always' when 'd' then 'by default' end as identity,
          case a.attgenerated when '' then d.value end as "default",
          case when d.value like 'nextval(%' then pg_get_serial_sequence(t.oid::regclass::text, a.attname) end as sequence,
          (select format('as %s start %s increment %s minvalue %s maxvalue %s cache %s%s', seqtypid::regtype, seqstart, seqincrement,
              seqmin, seqmax, seqcache, case when seqcycle then ' cycle' end)
            from pg_sequence where seqrelid = own.sequence) as "sequenceOptions",
          '(' || d.value || case a.attgenerated when 's' then ') stored' when 'v' then ') virtual' end as generated,
          nullif(a.attcollation, (select typcollation from pg_type where oid = a.atttypid))::regcollation::text as collation,
          ${BASE_TYPE} as base,
          (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = b.base) as labels,
          (select format('(start %s increment %s%s)', seqstart, seqincrement, case when seqmin < 1 and seqincrement > 0 then ' minvalue ' || seqmin end)
            from pg_sequence where a.attidentity <> '' and (seqstart, seqincrement) <> (1, 1)
            and seqrelid = own.sequence) as counting,
          array_remove(array[
            'set storage ' || case nullif(a.attstorage, (select typstorage from pg_type where oid = a.atttypid))
              when 'p' then 'plain' when 'm' then 'main' when 'e' then 'external' when 'x' then 'extended' end,
            'set compression ' || case to_jsonb(a) ->> 'attcompression' when 'p' then 'pglz' when 'l' then 'lz4' end], null) as storage,
          col_description(t.oid, a.attnum) as comment, ${COLUMN_TRIMMINGS} as trimmings
        from pg_attribute a
        join bottom b on b.type = a.atttypid
        left join lateral (
          select pg_get_expr(adbin, adrelid) as value from pg_attrdef where adrelid = a.attrelid and adnum = a.attnum
        ) d on true
        cross join lateral (select pg_get_serial_sequence(t.oid::regclass::text, a.attname)::regclass as sequence) own
        where a.attrelid = t.oid and a.attnum > 0 and not a.attisdropped) c) as columns,
      (select coalesce(json_agg(r order by r.name), '[]') from (
        select conname as name, case contype when 'f' then 'foreignKey' else 'constraint' end as kind,
          pg_get_constraintdef(oid, true) as definition, confrelid::text as target,
          case when contype <> 'x' then covers end as covers, roles, obj_description(oid, 'pg_constraint') as comment, covered.comment as "indexComment"
        from pg_constraint left join covered on indexrelid = conindid and contype in ('p', 'u', 'x')
        where conrelid = t.oid and contype in ('p', 'u', 'c', 'f', 'x') and conparentid = 0 and (conislocal or contype <> 'c')
        union all
        select (select relname from pg_class where oid = indexrelid), case when indisunique then 'uniqueIndex' else 'index' end,
          substring(pg_get_indexdef(indexrelid, 0, true) from '^(?:"[^"]*"|[^"])*? (USING .*)$'), null, covers, roles, null, comment
        from covered where indrelid = t.oid
          and not exists (select from pg_constraint where conindid = indexrelid and contype in ('p', 'u', 'x'))) r) as rules
    from pg_class t where t.oid = any(${ids}::oid[]) order by t.relname`)
  const trimmings = await readTrimmings(repo, ids)
  const names = new Map([...relations].map(([name, { id }]) => [id, name]))
  const withTarget = (rule: Rule) => ({ ...rule, target: names.get(Number(rule.target)) ?? null })
  return new Map(
    tables.map(({ id, columns, rules }) => [
      names.get(id) as string,
      { columns, rules: rules.map(withTarget), trimmings: trimmings.get(id) },
    ]),
  )
}

export interface Relation {
  readonly id: number
  /** `undefined` for the current schema. */
  readonly namespace: string | undefined
  readonly name: string
  /** `other` is a partition, a foreign table, or a table of Kilonova or of an extension. */
  readonly kind: 'table' | 'view' | 'other'
}

/** That the namespace `n` is not PostgreSQL's own. */
export const IS_USERS: Sql = sql`n.nspname <> 'information_schema' and not starts_with(n.nspname, 'pg_')`

/** Everything that can be read like a table, by its name in a schema. */
export async function readRelations(repo: Repo): Promise<Map<string, Relation>> {
  const rows = await repo.query<Relation>(sql`
    select t.oid as id, nullif(nspname, current_schema()) as namespace, relname as name,
      case when relispartition or relkind = 'f' or starts_with(relname, 'kilonova_')
          or exists (select from pg_depend where objid = t.oid and classid = 'pg_class'::regclass and deptype = 'e') then 'other'
        when relkind in ('v', 'm') then 'view' else 'table' end as kind
    from pg_class t join pg_namespace n on n.oid = relnamespace
    where relkind in ('r', 'p', 'v', 'm', 'f') and ${IS_USERS} order by 2 nulls first, relname`)
  const relations = rows.map((row) => ({ ...row, namespace: row.namespace ?? undefined }))
  return new Map(relations.map((relation) => [joinTable(relation), relation]))
}

/** The columns of these views, with only their names and types. */
export async function readViewColumns(repo: Repo, ids: readonly number[]): Promise<Map<number, Column[]>> {
  const rows = await repo.query<{ id: number; columns: Column[] }>(sql`
    with recursive ${BOTTOM_TYPES}
    select attrelid as id, json_agg(json_build_object('name', attname, 'type', format_type(atttypid, atttypmod),
      'nullable', true, 'identity', null, 'default', null, 'base', ${BASE_TYPE},
      'labels', (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = b.base)) order by attnum) as columns
    from pg_attribute join bottom b on b.type = atttypid where attrelid = any(${ids}::oid[]) and attnum > 0 and not attisdropped group by attrelid`)
  return new Map(rows.map(({ id, columns }) => [id, columns]))
}

export const named = <T extends { name: string }>(items: readonly T[] | undefined, name: string): T | undefined =>
  items?.find((item) => item.name === name)
