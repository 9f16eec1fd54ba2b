import { withValues } from '../../changeset/casting.ts'
import { type ChangeState, type Data, emptyState, own, withError } from '../../changeset/state.ts'
import { DatabaseError, type DataRow } from '../../driver/driver.ts'
import { copyRow, noteWritten } from '../../query/as-loaded.ts'
import { GIVEN_PLACE, givenColumn, givenRows, matchesGiven } from '../../query/given.ts'
import { tableOf } from '../../query/plan.ts'
import { BLANK } from '../../schema/field-type.ts'
import { columnIn, columnOf, quotedColumn, type Schema } from '../../schema/schema.ts'
import { raw, type Sql, sql } from '../../sql/sql.ts'
import { MAX_PARAMETERS } from '../batches.ts'
import type { CallOptions, Gateway } from '../gateway.ts'
import { withViolation } from '../violation.ts'
import {
  type InsertOptions,
  insertRow,
  insertSql,
  newColumns,
  returning,
  updateRow,
  type Written,
} from '../write-row.ts'
import type { Step } from './order.ts'
import { keyTexts, type Node, type Reference, Refused, type Removal, type Tree, textOf } from './tree.ts'

// Carries out a plan's steps.

/** A statement for several rows failed, and does not say for which. */
export class BatchFailed {}

/** The outermost row met a conflict, for which it is to be skipped. */
export class Skipped {}

type Source = Reference | { readonly value: unknown } | null | undefined

const isRowsFault = (error: unknown) => error instanceof DatabaseError && /^(22|23|54000|42601)/.test(error.sqlState)

/** That a table's `updated_at` moves too. */
const stamps = ({ columns }: Schema): Sql[] =>
  [...columns.values()].flatMap(({ column, stamp }) =>
    stamp === 'update' ? [sql`${sql.identifier(column)} = ${new Date()}`] : [],
  )

export class Writer {
  /** Each row as its last write left it. */
  readonly rows = new Map<Node, DataRow>()
  readonly #gateway: Gateway
  readonly #root: Node
  readonly #rootOptions: InsertOptions
  readonly #options: CallOptions
  readonly #together: boolean

  /** Unless `together`, each row gets a statement of its own. */
  constructor(gateway: Gateway, { root }: Tree, options: InsertOptions, together: boolean) {
    this.#gateway = gateway
    this.#root = root
    this.#rootOptions = options
    this.#options = { signal: options.signal, timeoutMs: options.timeoutMs }
    this.#together = together
  }

  async run(step: Step): Promise<void> {
    if (step.action === 'remove') return this.#remove(step.removals)
    const nodes = step.nodes.filter((node) => node !== this.#root)
    const one = (node: Node) =>
      step.action === 'insert' ? this.#insert(node, step.later) : this.#update(node, step.keys)
    if (nodes.length < step.nodes.length) await one(this.#root)
    const [first, second] = nodes
    if (!first || !second || !this.#together) for (const node of nodes) await one(node)
    else {
      const { schema } = first.state
      const all =
        step.action === 'insert' ? this.#insertAll(schema, nodes) : this.#moveAll(schema, nodes, step.keys[0] as string)
      await all.catch((error) => Promise.reject(isRowsFault(error) ? new BatchFailed() : error))
    }
  }

  #valueAt(source: Source): unknown {
    if (!source || 'value' in source) return source?.value ?? null
    return own(this.rows.get(source.node) ?? source.node.stored ?? {}, source.column) ?? null
  }

  #keep(node: Node, written: Written<DataRow | null>): void {
    if (!written.ok) throw new Refused(node, written.error)
    if (!written.value) throw new Skipped()
    this.rows.set(node, written.value)
  }

  /** The state of a new row, with its foreign keys. */
  #newState({ state, keys }: Node, later: readonly string[] = []): ChangeState {
    const values = [...keys].map(
      ([column, source]) => [column, later.includes(column) ? null : this.#valueAt(source)] as const,
    )
    return { ...state, changes: new Map([...state.changes, ...values]) }
  }

  async #insert(node: Node, later: readonly string[] | undefined): Promise<void> {
    const options = node === this.#root ? this.#rootOptions : this.#options
    this.#keep(node, await insertRow(this.#gateway, this.#newState(node, later), options))
  }

  async #insertAll(schema: Schema, nodes: readonly Node[]): Promise<void> {
    const now = new Date()
    const size = Math.floor(MAX_PARAMETERS / schema.columns.size)
    for (let start = 0; start < nodes.length; start += size) {
      const batch = nodes.slice(start, start + size)
      const values = batch.map((node) => {
        const columns = newColumns(this.#newState(node), this.#gateway.cipher, now)
        if (columns.ok) return columns.value
        throw new Refused(node, columns.error)
      })
      // Rows come back in the order of their VALUES, unless a trigger skipped some.
      const rows = await returning(this.#gateway, schema, insertSql(schema, values), this.#options)
      if (rows.length !== batch.length) throw new BatchFailed()
      for (const [index, node] of batch.entries()) this.rows.set(node, rows[index] as DataRow)
    }
  }

  /** The row as it is stored now: its key may hold a parent's, which may just have changed. */
  #current(node: Node): Data {
    const { state, stored, within } = node
    const row = copyRow(this.rows.get(node) ?? state.data)
    if (this.rows.has(node)) return row
    for (const name of state.schema.primaryKey) row[name] = own(stored ?? {}, name) ?? row[name]
    for (const [column, source] of within) row[column] = this.#valueAt(source)
    return row
  }

  async #update(node: Node, moved: readonly string[]): Promise<void> {
    const { state, keys } = node
    const isPatch = this.rows.has(node)
    const changes = new Map(isPatch ? [] : [...state.changes].filter(([name]) => !keys.has(name)))
    for (const column of moved) changes.set(column, this.#valueAt(keys.get(column)))
    const within = Object.fromEntries([...node.within].map(([column, source]) => [column, this.#valueAt(source)]))
    const lock = isPatch ? undefined : state.lock
    this.#keep(
      node,
      await updateRow(this.#gateway, { ...state, data: this.#current(node), changes, within, lock }, this.#options),
    )
  }

  async #moveAll(schema: Schema, nodes: readonly Node[], column: string): Promise<void> {
    const { primaryKey } = schema
    const text = (source: Source) => textOf(schema, column, this.#valueAt(source))
    const rows = nodes.map((node) => [
      ...keyTexts(schema, this.#current(node)),
      text(node.keys.get(column)),
      text(node.within.get(column)),
    ])
    const [to, from] = [givenColumn(primaryKey.length), givenColumn(primaryKey.length + 1)]
    const statement = sql`update ${tableOf(schema)} set ${sql.join([sql`${raw(quotedColumn(schema, column))} = ${to}`, ...stamps(schema)])}
      from ${givenRows(schema, [...primaryKey, column, column], rows)}
      where ${matchesGiven(schema, primaryKey)} and (${from} is null or ${columnIn(schema, column)} = ${from})`
    const moved = await returning(this.#gateway, schema, statement, this.#options, GIVEN_PLACE)
    if (moved.length !== nodes.length) throw new BatchFailed()
    for (const { state } of nodes) noteWritten(state.data, [column])
    for (const row of moved) {
      this.rows.set(nodes[Number(row['kilonova place']) - 1] as Node, row)
      delete row['kilonova place']
    }
  }

  /** A row that has been deleted, or has moved to another parent, is left out already. */
  async #remove(removals: readonly [Removal, ...Removal[]]): Promise<void> {
    const [{ action, link }] = removals
    const { through, target, targetKey, ownKey } = link
    const schema = through?.schema ?? target
    const guard = through?.from ?? (link.kind === 'belongsTo' ? undefined : targetKey)
    const named = through ? [through.to] : target.primaryKey.filter((name) => name !== guard)
    const names = guard ? [...named, guard] : named
    const statementFor = (batch: readonly Removal[]) => {
      const rows = batch.map(({ row, parent }) => [
        ...named.map((name) => textOf(schema, name, own(row, through ? targetKey : name))),
        guard ? textOf(schema, guard, this.#valueAt({ node: parent, column: ownKey })) : null,
      ])
      const [given, matches] = [givenRows(schema, names, rows), matchesGiven(schema, names)]
      if (action !== 'nullify') return sql`delete from ${tableOf(schema)} using ${given} where ${matches}`
      const list = sql.join([sql`${raw(quotedColumn(schema, targetKey))} = null`, ...stamps(schema)])
      return sql`update ${tableOf(schema)} set ${list} from ${given} where ${matches}`
    }
    const batches = this.#together ? [removals] : removals.map((removal) => [removal] as const)
    for (const batch of batches) {
      const [{ row, path }] = batch
      const state = withValues(emptyState(target, row), action === 'nullify' ? [[targetKey, null]] : [])
      if (action === 'nullify' && !columnOf(target, targetKey).nullable)
        throw new Refused({ path }, withError(state, targetKey, BLANK))
      await this.#gateway.run(statementFor(batch), this.#options).catch((error) => {
        if (batch.length > 1 && isRowsFault(error)) throw new BatchFailed()
        throw new Refused({ path }, withViolation(state, error, action === 'nullify' ? 'update' : 'delete'))
      })
    }
  }
}
