import type { Repo } from '../repo/repo.ts'
import { type Constraint, constraintsOfAll } from '../schema/constraints.ts'
import type { Schema } from '../schema/schema.ts'
import { inline, literal, Sql, sql } from '../sql/sql.ts'
import { COLUMN_TRIMMINGS, readTrimmings, type Trimmings } from './trimmings.ts'

export interface Column {
  readonly name: string
  readonly type: string
  readonly nullable: boolean
  readonly identity: 'by default' | 'always' | null
  readonly default: string | null
  // The rest is known only of a column that was read from a database.
  /** The sequence behind a `serial` column, which its default draws from. */
  readonly sequence?: string | null
  readonly sequenceOptions?: string | null
  /** The expression of a generated column, with how it is kept: `(a * b) stored`. */
  readonly generated?: string | null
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
  /** For a foreign key that was read from a database, the table that it refers to. */
  readonly target?: string | null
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

/** What schemas ask for, in our own spelling. To compare it with a database, create it and read it back. */
export function catalogOf(schemas: readonly Schema[]): Catalog {
  const constraints = constraintsOfAll(schemas)
  const toTable = (schema: Schema): Table => ({
    columns: [...schema.columns].map(([name, spec]) => {
      const isConstant = spec.default != null && typeof spec.default !== 'function'
      const fallback =
        spec.default instanceof Sql
          ? `(${inline(spec.default)})`
          : isConstant
            ? literal(spec.type.write(spec.default))
            : null
      return {
        name,
        type: spec.type.sql,
        nullable: spec.nullable === true,
        identity: spec.identity ? 'by default' : null,
        default: fallback,
      }
    }),
    rules: constraints.get(schema) ?? [],
  })
  return new Map(schemas.map((schema) => [schema.table, toTable(schema)]))
}

/** The current schema's tables as PostgreSQL spells them. Kilonova's own tables, and extensions', are left out. */
export async function readCatalog(repo: Repo): Promise<Catalog> {
  const result = await repo.transaction(async () => {
    // The planner takes these queries for large ones, and would spend seconds on compiling them.
    await repo.query(sql`set local jit = off`)
    return readTables(repo)
  })
  if (result.ok) return result.value
  throw result.error
}

async function readTables(repo: Repo): Promise<Catalog> {
  const tables = await repo.query<{ name: string } & Table>(sql`
    with recursive under (type, base, brackets) as (
      select oid, oid, '' from pg_type where oid in (select atttypid from pg_attribute)
      union all
      select type, case typtype when 'd' then typbasetype else typelem end, case typtype when 'd' then brackets else '[]' end
      from under join pg_type on oid = base where typtype = 'd' or typinput = 'array_in'::regproc
    ), bottom as (
      select under.* from under join pg_type on oid = base where typtype <> 'd' and typinput <> 'array_in'::regproc
    ), covered as not materialized (
      select pg_index.*, concat(case when indisprimary then 'primary' when indisunique then 'unique' end,
        array(select pg_get_indexdef(indexrelid, n, true) from generate_series(1, indnkeyatts) n),
        pg_get_expr(indpred, indrelid, true)) as covers,
        array_remove(array[case when indisreplident then 'replica identity using index' end, case when indisclustered then 'cluster on' end], null) as roles,
        obj_description(indexrelid, 'pg_class') as comment
      from pg_index
    )
    select t.relname as name,
      (select coalesce(json_agg(to_jsonb(c) - 'position' order by c.position), '[]') from (
        select a.attnum as position, a.attname as name, format_type(a.atttypid, a.atttypmod) as type, not a.attnotnull as nullable,
          case a.attidentity when 'a' then 'always' when 'd' then 'by default' end as identity,
          case a.attgenerated when '' then d.value end as "default",
          case when d.value like 'nextval(%' then pg_get_serial_sequence(t.oid::regclass::text, a.attname) end as sequence,
          (select format('as %s start %s increment %s minvalue %s maxvalue %s cache %s%s', seqtypid::regtype, seqstart, seqincrement,
              seqmin, seqmax, seqcache, case when seqcycle then ' cycle' end)
            from pg_sequence where seqrelid = own.sequence) as "sequenceOptions",
          '(' || d.value || case a.attgenerated when 's' then ') stored' when 'v' then ') virtual' end as generated,
          nullif(a.attcollation, (select typcollation from pg_type where oid = a.atttypid))::regcollation::text as collation,
          format_type(b.base, null) || b.brackets as base,
          (select json_agg(enumlabel) from pg_enum where enumtypid = b.base) as labels,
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
          pg_get_constraintdef(oid, true) as definition, (select relname from pg_class where oid = confrelid) as target,
          case when contype <> 'x' then covers end as covers, roles, obj_description(oid, 'pg_constraint') as comment, covered.comment as "indexComment"
        from pg_constraint left join covered on indexrelid = conindid and contype in ('p', 'u', 'x')
        where conrelid = t.oid and contype in ('p', 'u', 'c', 'f', 'x') and conparentid = 0
        union all
        select (select relname from pg_class where oid = indexrelid), case when indisunique then 'uniqueIndex' else 'index' end,
          substring(pg_get_indexdef(indexrelid, 0, true) from ' (USING .*)$'), null, covers, roles, null, comment
        from covered where indrelid = t.oid
          and not exists (select from pg_constraint where conindid = indexrelid and contype in ('p', 'u', 'x'))) r) as rules
    from pg_class t
    where t.relnamespace = (select oid from pg_namespace where nspname = current_schema())
      and t.relkind in ('r', 'p') and not t.relispartition and not starts_with(t.relname, 'kilonova_')
      and not exists (select from pg_depend where objid = t.oid and classid = 'pg_class'::regclass and deptype = 'e')
    order by t.relname`)
  const trimmings = await readTrimmings(repo)
  return new Map(tables.map(({ name, columns, rules }) => [name, { columns, rules, trimmings: trimmings.get(name) }]))
}

/** Every name that can be read like a table, so also views and partitions. */
export async function readRelations(repo: Repo): Promise<Set<string>> {
  const rows = await repo.query<{ name: string }>(sql`
    select relname as name from pg_class
    where relkind in ('r', 'p', 'v', 'm', 'f') and relnamespace = (select oid from pg_namespace where nspname = current_schema())`)
  return new Set(rows.map(({ name }) => name))
}

export const named = <T extends { name: string }>(items: readonly T[] | undefined, name: string): T | undefined =>
  items?.find((item) => item.name === name)
