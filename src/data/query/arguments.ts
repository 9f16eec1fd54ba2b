// Reads what a query's methods are given, callbacks included, into parts of a plan.

import { kindOf } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { Schema } from '../schema/schema.ts'
import { Sql, sql } from '../sql/sql.ts'
import { compare, equalFields } from './comparison.ts'
import { combine, toTest } from './condition.ts'
import { refuseEncrypted } from './encrypted.ts'
import type { Subject } from './expression.ts'
import { type JoinKind, withAssociationJoin, withJoin, withKeyOf } from './joins.ts'
import { isFragment, TRUE } from './operators.ts'
import { type Plan, resolve, resolveSelected } from './plan.ts'
import type { OpenRow } from './refs.ts'
import { Repeatable } from './rewrites.ts'
import { refusePreloads, subquerySql } from './subquery.ts'
import { badQuery, COMPUTED, ofOneRow, Term } from './term.ts'

/** The ways between a plan and a `Query`, which this file is below. */
export interface Context {
  refsOf(plan: Plan): OpenRow
  planOf(source: unknown): Plan
}

function call({ refsOf }: Context, plan: Plan, callback: unknown): { given: unknown; bind: OpenRow['bind'] } {
  const { row, bind } = refsOf(plan)
  const given = (callback as (row: object) => unknown)(row)
  if (given == null || given instanceof Promise)
    throw badQuery(
      `A query's callback must return what it builds, at once, but gave ${given ? 'a promise' : kindOf(given)}.`,
    )
  return { given, bind }
}

function resolveIn(plan: Plan, clause: 'where' | 'having', reference: unknown): Subject {
  if (clause === 'where')
    return reference instanceof Term ? ofOneRow(reference.subject, 'A condition') : resolve(plan, reference)
  const subject = resolveSelected(plan, reference)
  return subject.isWindow ? ofOneRow(subject, 'having()') : subject
}

export function testIn(context: Context, plan: Plan, clause: 'where' | 'having', condition: unknown[]): Sql {
  const [first, operator, value] = condition
  if (condition.length !== 1) return compare(resolveIn(plan, clause, first), operator, value)
  if (typeof first !== 'function') return toTest(first, (reference) => resolveIn(plan, clause, reference))
  const { given, bind } = call(context, plan, first)
  return bind(toTest(given, (reference) => resolveIn(plan, clause, reference)))
}

export function picksIn(context: Context, plan: Plan, picks: readonly unknown[]): [string, Subject][] {
  return picks.flatMap((pick): [string, Subject][] => {
    if (typeof pick === 'string') return [[pick, resolve(plan, pick)]]
    if (isFragment(pick)) throw badQuery('What is selected needs a name: { name: expression }.')
    if (typeof pick !== 'function') return Object.entries(pick as object).map(([name, it]) => [name, resolve(plan, it)])
    const { given, bind } = call(context, plan, pick)
    if (Array.isArray(given)) throw badQuery('What is selected needs a name: { name: expression }.')
    return picksIn(context, plan, [given]).map(([name, subject]) => [name, { ...subject, sql: bind(subject.sql) }])
  })
}

function builtKeys(context: Context, plan: Plan, callback: unknown): Subject[] {
  const { given, bind } = call(context, plan, callback)
  return [given].flat().map((key) => {
    if (!isFragment(key))
      throw badQuery('This callback must give an expression. A direction is the second argument of orderBy().')
    const subject = resolve(plan, key)
    return { ...subject, sql: subject.name === COMPUTED ? new Repeatable(bind(subject.sql)) : bind(subject.sql) }
  })
}

/** What to order by. */
export function keyIn(context: Context, plan: Plan, field: unknown): Subject {
  if (typeof field !== 'function') return resolveSelected(plan, field)
  const [key, second] = builtKeys(context, plan, field)
  if (!key || second) throw badQuery('orderBy() takes one expression. Call it again to break ties.')
  return key
}

function namedKey(plan: Plan, field: unknown): Subject {
  const key = resolveSelected(plan, field)
  const isComputed = typeof field === 'string' && ![...plan.columns.values()].some(({ sql }) => sql === key.sql)
  return isComputed ? { ...key, sql: new Repeatable(key.sql) } : key
}

/** What to group by, or to be distinct on. */
export function keysIn(context: Context, plan: Plan, fields: readonly unknown[]): Sql[] {
  return fields
    .flatMap((field) => (typeof field === 'function' ? builtKeys(context, plan, field) : [namedKey(plan, field)]))
    .map((key) => {
      refuseEncrypted(key, 'group by')
      return key.sql
    })
}

function onSql(context: Context, plan: Plan, on: object | undefined): Sql {
  if (on === undefined) return TRUE
  if (on instanceof Sql || on instanceof Term || typeof on === 'function') return testIn(context, plan, 'where', [on])
  const pairs = Object.entries(on).map(([left, right]) => equalFields(resolve(plan, left), resolve(plan, right)))
  return combine('and', pairs)
}

export function joined(
  context: Context,
  plan: Plan,
  kind: JoinKind,
  source: unknown,
  options: { as: string; on?: object } | undefined,
): Plan {
  if (typeof source === 'string') {
    if (options) checkOptions('Joining an association', options, [])
    return withAssociationJoin(plan, kind, source)
  }
  if (options) checkOptions('join()', options, ['as', 'on'])
  const { as, on } = options ?? {}
  const isLateral = typeof source === 'function'
  const isGiven = on instanceof Sql || typeof on === 'function' || Object.keys(on ?? {}).length > 0
  if (!as || !(isGiven || (isLateral && on === undefined)))
    throw badQuery("Joining a schema or a query needs { as: 'name', on: { 'name.field': 'field' } }.")
  const test = (whole: Plan) => onSql(context, whole, on)
  if (source instanceof Schema) {
    const whole = withJoin(plan, kind, context.planOf(source).source, as, source.columns, test)
    return withKeyOf(whole, source, as, Object.entries(on ?? {}).flat())
  }
  const lateral = isLateral ? call(context, plan, source) : undefined
  const other = context.planOf(lateral ? lateral.given : source)
  if (lateral) refusePreloads(other, 'A lateral join')
  const rows = lateral ? sql`lateral ${lateral.bind(subquerySql(other))}` : subquerySql(other)
  return withJoin(plan, kind, rows, as, other.selection.columns, test)
}
