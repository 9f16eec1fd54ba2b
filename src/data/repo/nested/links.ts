import { BASE, type Data, emptyState, own } from '../../changeset/state.ts'
import { GIVEN_PLACE, givenRows, matchesGiven } from '../../query/given.ts'
import { tableOf } from '../../query/plan.ts'
import type { Link } from '../../schema/link.ts'
import { sql } from '../../sql/sql.ts'
import type { CallOptions, Gateway } from '../gateway.ts'
import { contradiction, groupBy, type Node, plannedValue, refuse, type Tree, textOf } from './tree.ts'

// A many-to-many link can be named from either end, and as a row of its join table. All must agree on its fate.

type Through = NonNullable<Link['through']>

const KEPT_AND_REMOVED = contradiction("can't remove a link that this change also keeps")

/** The same from either end. */
function pairOf({ schema, from, to }: Through, first: unknown, second: unknown): string {
  return `${schema.table} ${[`${from} ${first}`, `${to} ${second}`].sort()}`
}

function storedPair(through: Through, first: unknown, second: unknown): string {
  return pairOf(through, textOf(through.schema, through.from, first), textOf(through.schema, through.to, second))
}

const pairBetween = ({ through, ownKey, targetKey }: Link, parent: Node, target: Data) =>
  storedPair(through as Through, own(parent.stored ?? {}, ownKey), own(target, targetKey))

export class Links {
  readonly #numbers = new Map<Node, number>()
  readonly #named = new Set<string>()
  readonly #kept = new Set<string>()
  readonly #tables = new Set<Through>()
  /** The new rows of join tables whose two ends are both stored. */
  readonly #doubtful: { node: Node; through: Through; ends: (string | null)[] }[] = []

  /** Notes a link that the save leaves in place or makes. `false` if it has been named before. */
  add(link: Link, parent: Node, target: Node, wasLoaded: boolean): boolean {
    const through = link.through as Through
    this.#tables.add(through)
    if (wasLoaded) this.#kept.add(pairBetween(link, parent, target.stored ?? {}))
    const { size } = this.#named
    return this.#named.add(pairOf(through, this.#numberOf(parent), this.#numberOf(target))).size > size
  }

  /** Notes the row that is to make a link. */
  plan(node: Node, { through, ownKey, targetKey }: Link, parent: Node, target: Node): void {
    if (!through || !parent.stored || !target.stored) return
    const ends = [
      textOf(through.schema, through.from, plannedValue(parent, ownKey)),
      textOf(through.schema, through.to, plannedValue(target, targetKey)),
    ]
    this.#doubtful.push({ node, through, ends })
  }

  /** The planned rows whose links exist already: a preload may have been filtered, or be out of date. */
  async existing(gateway: Gateway, options: CallOptions): Promise<Set<Node>> {
    const found = new Set<Node>()
    for (const [through, links] of groupBy(this.#doubtful, ({ through }) => through)) {
      const { schema, from, to } = through
      const given = givenRows(
        schema,
        [from, to],
        links.map(({ ends }) => ends),
      )
      const { rows } = await gateway.run(
        sql`select ${GIVEN_PLACE} from ${tableOf(schema)} join ${given} on ${matchesGiven(schema, [from, to])}`,
        options,
      )
      for (const row of rows) {
        const { node, ends } = links[Number(row['kilonova place']) - 1] as (typeof links)[number]
        found.add(node)
        this.#kept.add(pairOf(through, ends[0], ends[1]))
      }
    }
    return found
  }

  refuseBroken({ nodes, removals }: Tree): void {
    const tables = new Set([...this.#tables, ...removals.flatMap(({ link }) => link.through ?? [])])
    const pairsIn = (table: string, valueIn: (column: string) => unknown) =>
      [...tables]
        .filter(({ schema }) => schema.table === table)
        .map((through) => storedPair(through, valueIn(through.from), valueIn(through.to)))
    const keptRows = new Set(
      nodes.flatMap((node) =>
        node.stored ? pairsIn(node.state.schema.table, (name) => plannedValue(node, name)) : [],
      ),
    )
    for (const { link, parent, row, path } of removals) {
      const isBroken = link.through
        ? [this.#kept, keptRows].some((pairs) => pairs.has(pairBetween(link, parent, row)))
        : pairsIn(link.target.table, (name) => own(row, name)).some(
            (pair) => this.#kept.has(pair) && !keptRows.has(pair),
          )
      if (isBroken) refuse({ path, state: emptyState(link.target, row) }, BASE, KEPT_AND_REMOVED)
    }
  }

  #numberOf(node: Node): number | undefined {
    if (!this.#numbers.has(node)) this.#numbers.set(node, this.#numbers.size)
    return this.#numbers.get(node)
  }
}
