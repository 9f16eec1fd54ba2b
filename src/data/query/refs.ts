// The row that a callback is given: its fields as expressions, and its associations as queries.
import { linkOf } from '../schema/link.ts'
import { lookUp } from '../schema/schema.ts'
import type { Sql } from '../sql/sql.ts'
import { Expr } from './expr/expr.ts'
import { rowsOf } from './of-parent.ts'
import { bind, OuterColumn } from './outer.ts'
import { type Plan, resolve, sourceSchemaOf } from './plan.ts'

export interface OpenRow {
  readonly row: object
  /** Whatever was built from the row passes through this on its way into the row's own query. */
  readonly bind: (fragment: Sql) => Sql
}

export function openRow(plan: Plan, toQuery: (plan: Plan) => unknown): OpenRow {
  const owner = {}
  const schema = sourceSchemaOf(plan)
  const fields = new Map(
    [...plan.columns.keys()].map((name) => {
      const column = resolve(plan, name)
      return [name, new Expr({ ...column, sql: new OuterColumn(owner, column.sql) })]
    }),
  )
  const field = (name: string) => lookUp(fields, name, 'field', plan.schema?.label ?? 'the subquery')
  function get(_row: object, name: string | symbol): unknown {
    if (typeof name === 'symbol') return undefined
    if (fields.has(name) || !schema?.associations.has(name)) return field(name)
    const link = linkOf(schema, name)
    return toQuery(rowsOf(link, field(link.ownKey).subject.sql))
  }
  return { row: new Proxy(Object.fromEntries(fields), { get }), bind: (fragment) => bind(fragment, owner) }
}
