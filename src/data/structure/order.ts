// What each object needs, as PostgreSQL has recorded it.
import type { Repo } from '../repo/repo.ts'
import { sql } from '../sql/sql.ts'

/** Pairs of an item and one that it needs. What a part of an item needs, such as a column's default, the item needs. */
export async function readNeeds<Item>(repo: Repo, items: ReadonlyMap<string, Item>): Promise<[Item, Item][]> {
  const links = await repo.query<{ from: string; to: string; isPart: boolean }>(sql`
    select distinct classid || ' ' || objid as "from", refclassid || ' ' || refobjid as "to",
      deptype in ('i', 'e') or (deptype = 'a' and classid = 'pg_attrdef'::regclass) as "isPart"
    from pg_depend
    where objid >= 16384 and refobjid >= 16384 and objid <> refobjid and deptype in ('n', 'a', 'i', 'e')
      and not (deptype = 'a' and classid = 'pg_class'::regclass and objid in (select seqrelid from pg_sequence))`)
  const wholes = new Map(links.flatMap(({ from, to, isPart }) => (isPart ? [[from, to] as const] : [])))
  function itemAt(id: string | undefined): Item | undefined {
    return id === undefined ? undefined : (items.get(id) ?? itemAt(wholes.get(id)))
  }
  return links.flatMap(({ from, to }): [Item, Item][] => {
    const [item, needed] = [itemAt(from), itemAt(to)]
    return item && needed && item !== needed ? [[item, needed]] : []
  })
}

/** The items and all that they need, each after its needs and otherwise in the order given. */
export function inOrder<Item extends { readonly needs: readonly Item[] }>(items: readonly Item[]): Item[] {
  const places = new Map(items.map((item, index) => [item, index]))
  const [seen, ordered] = [new Set<Item>(), [] as Item[]]
  function visit(item: Item): void {
    if (seen.has(item)) return
    seen.add(item)
    item.needs.toSorted((a, b) => (places.get(a) ?? 0) - (places.get(b) ?? 0)).forEach(visit)
    ordered.push(item)
  }
  items.forEach(visit)
  return ordered
}
