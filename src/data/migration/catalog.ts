import type { Repo } from '../repo/repo.ts'
import { type Constraint, constraintsOf } from '../schema/constraints.ts'
import type { Schema } from '../schema/schema.ts'
import { inline, literal, Sql, sql } from '../sql/sql.ts'

export interface Column {
  readonly name: string
  readonly type: string
  readonly nullable: boolean
  readonly identity: boolean
  readonly default: string | null
}

export interface Rule extends Omit<Constraint, 'fields'> {
  /** For a foreign key that was read from a database, the table that it refers to. */
  readonly target?: string | null
}

export interface Table {
  readonly columns: readonly Column[]
  /** Constraints and indexes. */
  readonly rules: readonly Rule[]
}

/** The structure of a database: its tables by name. */
export type Catalog = ReadonlyMap<string, Table>

/** What schemas ask for, in our own spelling. To compare it with a database, create it and read it back. */
export function catalogOf(schemas: readonly Schema[]): Catalog {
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
        identity: spec.identity === true,
        default: fallback,
      }
    }),
    rules: constraintsOf(schema),
  })
  return new Map(schemas.map((schema) => [schema.table, toTable(schema)]))
}

/** The current schema's tables as PostgreSQL spells them. Kilonova's own tables are left out. */
export async function readCatalog(repo: Repo): Promise<Catalog> {
  const tables = await repo.query<{ name: string } & Table>(sql`
    select t.relname as name,
      (select coalesce(json_agg(to_jsonb(c) - 'position' order by c.position), '[]') from (
        select a.attnum as position, a.attname as name, format_type(a.atttypid, a.atttypmod) as type, not a.attnotnull as nullable,
          -- A serial column counts as an identity: both number their rows.
          a.attidentity <> '' or coalesce(d.value like 'nextval(%', false) as identity,
          case when d.value not like 'nextval(%' then d.value end as "default"
        from pg_attribute a
        left join lateral (
          select pg_get_expr(adbin, adrelid) as value from pg_attrdef where adrelid = a.attrelid and adnum = a.attnum
        ) d on true
        where a.attrelid = t.oid and a.attnum > 0 and not a.attisdropped) c) as columns,
      (select coalesce(json_agg(r order by r.name), '[]') from (
        select conname as name, case contype when 'f' then 'foreignKey' else 'constraint' end as kind,
          pg_get_constraintdef(oid, true) as definition, (select relname from pg_class where oid = confrelid) as target
        from pg_constraint where conrelid = t.oid and contype in ('p', 'u', 'c', 'f', 'x')
        union all
        select (select relname from pg_class where oid = indexrelid), case when indisunique then 'uniqueIndex' else 'index' end,
          substring(pg_get_indexdef(indexrelid, 0, true) from ' (USING .*)$'), null
        from pg_index where indrelid = t.oid
          and not exists (select from pg_constraint where conindid = indexrelid and contype in ('p', 'u', 'x'))) r) as rules
    from pg_class t
    where t.relnamespace = (select oid from pg_namespace where nspname = current_schema())
      and t.relkind in ('r', 'p') and not t.relispartition and not starts_with(t.relname, 'kilonova_')
    order by t.relname`)
  return new Map(tables.map(({ name, columns, rules }) => [name, { columns, rules }]))
}
