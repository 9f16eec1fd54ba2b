// A whole database's structure, as the statements that rebuild it. Migrations compare tables; this also has all the rest.
import { IS_USERS, readRelations, withoutJit } from '../migration/catalog.ts'
import type { Repo } from '../repo/repo.ts'
import { raw, type Sql, sql } from '../sql/sql.ts'
import { COLUMNS, DEFINITIONS, type Definition } from './definitions.ts'
import { inOrder, readNeeds } from './order.ts'

export interface Item {
  /** Its catalog and its id there. */
  readonly id: string
  readonly kind: string
  /** As SQL names it. */
  readonly name: string
  /** `undefined` for the current schema, and for what lives in none. */
  readonly namespace: string | undefined
  /** The table or view that it is or belongs to, named as in a schema. */
  readonly table: string | undefined
  readonly isInPartition: boolean
  /** `undefined` if it cannot be rebuilt. */
  readonly statements: readonly string[] | undefined
  /** For a table, each column's definition by its name. */
  readonly columns: ReadonlyMap<string, string>
  readonly privileges: readonly string[]
  readonly roles: readonly string[]
  /** What must exist first. */
  readonly needs: readonly Item[]
}

/** Below this, an id belongs to something that PostgreSQL came with. */
const FIRST_OWN_ID = raw('16384')

/** How its privileges differ from a new object's. The owner's own are left out, as the owner is. */
function privilegesSql({ access, name, catalog }: Definition): Sql {
  if (!access) return sql`select null::text as statement, 0::oid as grantee where false`
  const [acl, owner, letter, kind] = access
  const usual = sql`acldefault(${letter}::"char", ${owner})`
  const listed = (list: Sql) =>
    sql`select lower(privilege_type), grantee, is_grantable from aclexplode(${list}) where grantee <> ${owner}`
  const [actual, standard] = [listed(sql`coalesce(${acl}, ${usual})`), listed(usual)]
  // Where it is rebuilt, the same default privileges may give a new object what this one has lost.
  const home = catalog === 'pg_class' ? 'o.relnamespace' : catalog === 'pg_proc' ? 'o.pronamespace' : '0'
  const byDefault = sql`select lower(privilege_type), grantee, is_grantable from pg_default_acl, aclexplode(defaclacl)
    where defaclobjtype = ${letter === 's' ? 'S' : letter}::"char" and defaclnamespace in (0, ${raw(home)}) and grantee <> ${owner}`
  const ofColumns = sql`union all select 'grant %s on %s to %s', format('%s (%I)', lower(privilege_type), attname), grantee, is_grantable
    from pg_attribute, aclexplode(attacl) where attrelid = o.oid and not attisdropped and grantee <> ${owner}`
  return sql`
    select format(form, string_agg(privilege, ', ' order by privilege), concat(${kind}::text, ' ', replace(${name}::text, '(*)', '()')),
      coalesce(nullif(grantee, 0)::regrole::text, 'public')) || case when is_grantable then ' with grant option' else '' end as statement, grantee
    from (select 'revoke %s on %s from %s', * from ((${standard} union ${byDefault}) except ${actual}) lost
      union all select 'grant %s on %s to %s', * from (${actual} except ${standard}) gained
      ${catalog === 'pg_class' ? ofColumns : raw('')}) as changes (form, privilege, grantee, is_grantable)
    group by form, grantee, is_grantable order by form desc, 1`
}

interface Found {
  id: string
  name: string
  namespace: string | null
  table: number | null
  depth: number
  statements: (string | null)[] | null
  columns: [string, string][] | null
  comment: string | null
  privileges: string[]
  roles: string[]
}

function itemsSql(definition: Definition): Sql {
  const { catalog, rest, name, namespace, table, statements, columns, roles } = definition
  const none = raw('null')
  return sql`
    select found.*, nullif(n.nspname, current_schema()) as namespace,
      (select count(*) from pg_partition_ancestors(home.oid) where home.relispartition) as depth
    from (
      select o.tableoid::oid || ' ' || o.oid as id, ${name}::text as name, ${table ?? none}::oid as "table", ${namespace ?? none}::oid as place,
        (${statements ?? none})::text[] as statements, ${columns ?? none}::json as columns, quote_literal(obj_description(o.oid, ${catalog})) as comment,
        array(select statement from (${privilegesSql(definition)}) p) as privileges,
        array(select rolname from pg_roles where oid = any(${roles ?? none}::oid[]) or oid in (select grantee from (${privilegesSql(definition)}) p)) as roles
      from (
        select tableoid, * from ${raw(catalog)} c where oid >= ${FIRST_OWN_ID} and not exists (
          select from pg_depend where classid = c.tableoid and objid = c.oid and objsubid = 0 and deptype in ('i', 'e') and refobjid <> objid)
        offset 0
      ) o ${rest ?? raw('')}
    ) found
    left join pg_class home on home.oid = "table" left join pg_namespace n on n.oid = coalesce(place, home.relnamespace)
    where (n.oid is null or ${IS_USERS}) and (home.oid is null or (not starts_with(home.relname, 'kilonova_') and not exists (
      select from pg_depend where classid = 'pg_class'::regclass and objid = home.oid and deptype = 'e')))
    order by depth desc, found.name collate "C"`
}

export const tableText = (columns: ReadonlyMap<string, string>): string =>
  ` (${[...columns].map(([name, definition]) => `\n  ${name} ${definition}`).join(',')}\n)`

/** Runs `read` where PostgreSQL spells everything one way: with the namespace unless it is the current one, and in UTC. */
export function inPlainSpelling<T>(repo: Repo, read: () => Promise<T>): Promise<T> {
  return withoutJit(repo, async () => {
    await repo.query(sql`select set_config('search_path', quote_ident(current_schema()), true), set_config('timezone', 'UTC', true),
      set_config('intervalstyle', 'postgres', true), set_config('standard_conforming_strings', 'on', true),
      set_config('quote_all_identifiers', 'off', true)`)
    return read()
  })
}

/** Everything that is not PostgreSQL's, an extension's or Kilonova's own, each after what it needs. */
export function readStructure(repo: Repo): Promise<Item[]> {
  return inPlainSpelling(repo, async () => {
    const tables = new Map([...(await readRelations(repo))].map(([name, { id }]) => [id, name]))
    const items = new Map<string, Item & { needs: Item[] }>()
    for (const definition of DEFINITIONS) {
      const { kind } = definition
      for (const found of await repo.query<Found>(itemsSql(definition))) {
        const { id, name, comment, privileges, roles } = found
        const columns = new Map(found.columns)
        const remark = comment && kind !== 'extension' ? `comment on ${kind} ${name} is ${comment}` : null
        const statements =
          found.statements &&
          [...found.statements, remark].flatMap((text) => text?.replace(COLUMNS, () => tableText(columns)) ?? [])
        items.set(id, {
          ...{ id, kind, name, columns, privileges, roles, needs: [] },
          namespace: found.namespace ?? undefined,
          table: tables.get(found.table ?? 0),
          isInPartition: found.depth > 0,
          statements: statements ?? undefined,
        })
      }
    }
    for (const [item, needed] of await readNeeds(repo, items)) item.needs.push(needed)
    return inOrder<Item>([...items.values()])
  })
}
