import type { Repo } from '../repo/repo.ts'
import { type Sql, sql } from '../sql/sql.ts'

// What a table has besides its columns and rules. No schema can say it, and `down` must bring it back with the table.

export interface Trimmings {
  /** What follows the columns in `create table`. */
  readonly suffix: string
  /** To run once the table and its rules exist. */
  readonly statements: readonly string[]
}

/** The statements that grant what `acl` holds, besides the owner's own. `target` is what follows the privilege. */
const grants = (acl: Sql, target: Sql) => sql`array(
  select format('grant %s%s to %s%s', privilege_type, ${target}, coalesce(nullif(grantee, 0)::regrole::text, 'public'),
    case when is_grantable then ' with grant option' end)
  from aclexplode(${acl}) where grantee <> t.relowner)`

/** For the column `a` of the table `t`, whose sequence is `own.sequence`. */
export const COLUMN_TRIMMINGS: Sql = sql`
  ${grants(sql`a.attacl`, sql`format(' (%I) on %s', a.attname, t.oid::regclass)`)}
  || ${grants(sql`(select relacl from pg_class where oid = own.sequence)`, sql`' on sequence ' || own.sequence`)}
  || array(
    select format('alter table %s alter column %I set %s', t.oid::regclass, a.attname, setting)
    from unnest(array['statistics ' || nullif(a.attstattarget, -1)]
      || array(select '(' || option || ')' from unnest(a.attoptions) as option where starts_with(option, 'n_distinct'))) as setting
    where setting is not null
  ) || array(
    select pg_get_statisticsobjdef(objid) from pg_depend
    where classid = 'pg_statistic_ext'::regclass and refobjid = t.oid and refobjsubid = a.attnum order by 1
  )`

export async function readTrimmings(repo: Repo, tables: readonly number[]): Promise<Map<number, Trimmings>> {
  const rows = await repo.query<{ id: number } & Trimmings>(sql`
    select t.oid as id,
      concat(' partition by ' || pg_get_partkeydef(t.oid), ' with (' || array_to_string(reloptions, ', ') || ')') as suffix,
      array(
        select format('create table %s partition of %s %s', p.oid::regclass, parentrelid, pg_get_expr(p.relpartbound, p.oid))
          || concat(' partition by ' || pg_get_partkeydef(p.oid), ' with (' || array_to_string(p.reloptions, ', ') || ')')
        from pg_partition_tree(t.oid) join pg_class p on p.oid = relid where level > 0 order by level, p.relname
      ) || array(
        select format('alter table %s %s', t.oid::regclass, change) from (values
          ('enable row level security', relrowsecurity), ('force row level security', relforcerowsecurity),
          ('replica identity full', relreplident = 'f'), ('set unlogged', relpersistence = 'u')) as changes (change, holds)
        where holds
      ) || array(
        select format('create policy %I on %s as %s for %s to %s', policyname, t.oid::regclass, permissive, cmd,
            (select string_agg(quote_ident(role), ', ') from unnest(roles) as role))
          || concat(' using (' || qual || ')', ' with check (' || with_check || ')')
        from pg_policies where schemaname = nspname and tablename = relname order by policyname
      ) || array(
        select statement from pg_trigger, unnest(array[pg_get_triggerdef(oid, true),
          case tgenabled when 'D' then format('alter table %s disable trigger %I', t.oid::regclass, tgname) end]) with ordinality as s (statement, place)
        where tgrelid = t.oid and not tgisinternal and statement is not null order by tgname, place
      ) || array(
        select format('comment on table %s is %L', t.oid::regclass, said) from obj_description(t.oid, 'pg_class') as said where said is not null
      ) || array(
        select format('alter publication %I add table %s', pubname, t.oid::regclass) || concat(
          (select ' (' || string_agg(quote_ident(attname), ', ') || ')' from pg_attribute
            where attrelid = t.oid and attnum::text in (select jsonb_array_elements_text(nullif(to_jsonb(r) -> 'prattrs', 'null')))),
          (select ' where (' || (to_jsonb(listed) ->> 'rowfilter') || ')' from pg_publication_tables listed
            where listed.pubname = p.pubname and schemaname = nspname and tablename = relname))
        from pg_publication_rel r join pg_publication p on p.oid = prpubid where prrelid = t.oid order by pubname
      ) || ${grants(sql`relacl`, sql`format(' on %s', t.oid::regclass)`)} as statements
    from pg_class t join pg_namespace n on n.oid = relnamespace where t.oid = any(${tables}::oid[])`)
  return new Map(rows.map(({ id, ...trimmings }) => [id, trimmings]))
}
