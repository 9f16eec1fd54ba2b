// What a structure relies on that is no object of its own: the search path, roles, and the privileges on the current schema.
import type { Repo } from '../repo/repo.ts'
import { literal, quote, sql } from '../sql/sql.ts'

export function roleIfMissing(name: string): string {
  const advice = literal(
    `The role ${name} has privileges in this baseline. Have an administrator create it first.`.replaceAll('%', '%%'),
  )
  return `do $role$ begin if to_regrole(${literal(quote(name))}) is null then create role ${quote(name)}; end if;\nexception when insufficient_privilege then raise exception ${advice}; end $role$`
}

/** Off the path, an extension's operators are not found, and citext would be compared as text with no error. */
const ontoPath = (name: string) => `do $path$ begin if not ${literal(name)} = any(current_schemas(false)) then
  perform set_config('search_path', current_setting('search_path') || ${literal(`, ${quote(name)}`)}, false);
  execute format('alter database %I set search_path from current', current_database());
end if; end $path$`

export interface Surroundings {
  /** The statements that go before the structure's own. */
  readonly statements: readonly string[]
  readonly roles: readonly string[]
}

/** `namespaces` are those that the structure has. */
export async function readSurroundings(repo: Repo, namespaces: ReadonlySet<string>): Promise<Surroundings> {
  const path = await repo.query<{ name: string }>(sql`select unnest((current_schemas(false))[2:])::text as name`)
  const grants = await repo.query<{ role: string | null; privileges: string }>(sql`
    select rolname as role, string_agg(lower(privilege_type), ', ' order by privilege_type) as privileges
    from pg_namespace, aclexplode(nspacl) left join pg_roles r on r.oid = grantee
    where nspname = current_schema() and grantee <> nspowner group by 1 order by 1`)
  const onSchema = (before: string, after: string) =>
    `do $schema$ begin execute ${literal(`${before} on schema `)} || quote_ident(current_schema()) || ${literal(` ${after}`)}; end $schema$`
  const isOpen = grants.some(({ role, privileges }) => role === null && privileges.includes('usage'))
  return {
    statements: [
      ...path.flatMap(({ name }) => (namespaces.has(name) ? ontoPath(name) : [])),
      ...(isOpen ? [] : [onSchema('revoke usage', 'from public')]),
      ...grants.flatMap(({ role, privileges }) =>
        role === null ? [] : onSchema(`grant ${privileges}`, `to ${quote(role)}`),
      ),
    ],
    roles: grants.flatMap(({ role }) => role ?? []),
  }
}
