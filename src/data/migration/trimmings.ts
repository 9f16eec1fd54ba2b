import type { Repo } from '../repo/repo.ts'
import { sql } from '../sql/sql.ts'

// What a table has besides its columns and rules. No schema can say it, and `down` must bring it back with the table.

export interface Trimmings {
  /** What follows the columns in `create table`. */
  readonly suffix: string
  /** To run once the table and its rules exist. */
  readonly statements: readonly string[]
}

export async function readTrimmings(repo: Repo): Promise<Map<string, Trimmings>> {
  const rows = await repo.query<{ name: string } & Trimmings>(sql`
    select relname as name,
      concat(' partition by ' || pg_get_partkeydef(t.oid), ' with (' || array_to_string(reloptions, ', ') || ')') as suffix,
      array(
        select format('create table %s partition of %s %s', p.oid::regclass, parentrelid, pg_get_expr(p.relpartbound, p.oid))
          || coalesce(' partition by ' || pg_get_partkeydef(p.oid), '')
        from pg_partition_tree(t.oid) join pg_class p on p.oid = relid where level > 0 order by level, p.relname
      ) || array(
        select format('alter table %I %s', relname, change) from (values
          ('enable row level security', relrowsecurity), ('force row level security', relforcerowsecurity),
          ('replica identity full', relreplident = 'f'), ('set unlogged', relpersistence = 'u')) as changes (change, holds)
        where holds
      ) || array(
        select format('create policy %I on %I as %s for %s to %s', policyname, tablename, permissive, cmd,
            (select string_agg(quote_ident(role), ', ') from unnest(roles) as role))
          || concat(' using (' || qual || ')', ' with check (' || with_check || ')')
        from pg_policies where schemaname = current_schema() and tablename = relname order by policyname
      ) || array(
        select statement from pg_trigger, unnest(array[pg_get_triggerdef(oid, true),
          case tgenabled when 'D' then format('alter table %I disable trigger %I', relname, tgname) end]) with ordinality as s (statement, place)
        where tgrelid = t.oid and not tgisinternal and statement is not null order by tgname, place
      ) || array(
        select format('comment on table %I is %L', relname, said) from obj_description(t.oid, 'pg_class') as said where said is not null
      ) as statements
    from pg_class t
    where relnamespace = (select oid from pg_namespace where nspname = current_schema()) and relkind in ('r', 'p')`)
  return new Map(rows.map(({ name, ...trimmings }) => [name, trimmings]))
}
