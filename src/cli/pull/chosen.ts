// Which objects a pull takes, when it takes only some of the PostgreSQL schemas.
import { IS_USERS } from '../../data/migration/catalog.ts'
import type { Repo } from '../../data/repo/repo.ts'
import { sql } from '../../data/sql/sql.ts'
import { inOrder } from '../../data/structure/order.ts'
import type { Item } from '../../data/structure/structure.ts'
import { UsageError } from '../command.ts'

export interface Chosen {
  /** In order: the app's own, and those that it borrows from other schemas. */
  readonly items: readonly Item[]
  readonly own: readonly Item[]
  /** The schemas that are not taken whole. */
  readonly others: readonly string[]
  /** What is not taken, and may well be the app's. */
  readonly passedOver: readonly Item[]
}

/** PostgreSQL does not record what a function's body uses, so that is found by name. */
function withNeeds(own: readonly Item[], all: readonly Item[]): Set<Item> {
  const taken = new Set(inOrder(own))
  const named = all.filter(
    ({ kind, namespace }) => namespace !== undefined && /function|procedure|table|view|type|domain|sequence/.test(kind),
  )
  for (const { kind, statements = [] } of taken) {
    if (kind !== 'function' && kind !== 'procedure') continue
    const words = new Set(
      statements
        .join(' ')
        .replaceAll('"', '')
        .toLowerCase()
        .match(/[\p{L}\d_$]+\.[\p{L}\d_$]+/gu),
    )
    const used = named.filter(({ name }) => words.has(name.replace(/"|\(.*/g, '').toLowerCase()))
    for (const item of inOrder(used)) taken.add(item)
  }
  return taken
}

/** With no names, it is all the schemas that the user may enter. */
export async function chosen(repo: Repo, all: readonly Item[], given: readonly string[]): Promise<Chosen> {
  const current = String((await repo.query(sql`select current_schema()`))[0]?.current_schema)
  const closed = await repo.query<{ name: string }>(
    sql`select nspname as name from pg_namespace n where ${IS_USERS} and not has_schema_privilege(n.oid, 'usage')`,
  )
  const isClosed = (name: string | undefined) => closed.some((each) => each.name === name)
  const present = [...new Set([current, ...all.flatMap(({ namespace }) => namespace ?? [])])]
  const names = given.length > 0 ? given : present.filter((name) => !isClosed(name))
  const unknown = names.find((name) => !present.includes(name))
  if (unknown !== undefined)
    throw new UsageError(`The database has no schema "${unknown}". It has: ${present.join(', ')}.`)
  if (!names.includes(current))
    throw new UsageError(
      `Also give --schema ${current}, where the migrations are recorded. To change that, add ?schema=name to the URL.`,
    )

  const isInside = ({ namespace = current }: Item) => names.includes(namespace)
  const isHook = ({ kind }: Item) => kind === 'trigger' || kind === 'policy'
  // Such as the trigger that makes a profile for each of the host's new users.
  const callsInside = (item: Item) =>
    isHook(item) && item.needs.some((needed) => needed.kind !== 'extension' && isInside(needed))
  const own = all.filter((item) => isInside(item) || callsInside(item))
  const taken = withNeeds(own, all)
  const isNotable = (item: Item) => (given.length > 0 ? isHook(item) : item.kind === 'schema')
  return {
    items: all.filter((item) => taken.has(item)),
    own,
    others: present.filter((name) => !names.includes(name)),
    passedOver: all.filter((item) => !taken.has(item) && isNotable(item)),
  }
}
