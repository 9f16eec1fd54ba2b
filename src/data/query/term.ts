// An expression as a value that an app can hold. `Expr` adds the methods that build one from another.

import { KilonovaError } from '../../base/error.ts'
import { isSecret } from '../schema/field.ts'
import type { FieldType } from '../schema/field-type.ts'
import { asSql, type Sql } from '../sql/sql.ts'
import { refuseEncrypted } from './encrypted.ts'
import type { Expression, Subject } from './expression.ts'

/** Any expression whose value is a `Value`. */
export class Term<Value = unknown> {
  declare readonly '~expr': Value
  /** @internal */
  readonly subject: Subject

  /** @internal */
  constructor(subject: Subject) {
    this.subject = subject
  }

  [asSql](): Sql {
    refuseEncrypted(this.subject, 'compute with')
    return this.subject.sql
  }

  /** @internal It would become "[object Object]", and be stored or searched for. */
  [Symbol.toPrimitive](): never {
    throw badQuery('An expression has no value in JavaScript. Use its methods, such as concat(), plus() and is().')
  }
}

export const badQuery = (message: string): KilonovaError => new KilonovaError('KN_BAD_QUERY', message)

/** The name of whatever is no field. */
export const COMPUTED = 'the expression'

/** What is worked out from `parts` is as secret as they are, and holds their aggregates and windows. */
export function computed(sql: Sql, type: FieldType | undefined, parts: readonly Expression[]): Subject {
  for (const part of parts) refuseEncrypted(part, 'compute with')
  return {
    name: COMPUTED,
    sql,
    type,
    nullable: true,
    redacted: parts.some((part) => part.redacted || (isSecret(part) && !type?.hasSecrets)),
    isAggregate: parts.some((part) => part.isAggregate),
    isWindow: parts.some((part) => part.isWindow),
  }
}

/** For a part that steers the result, as a test or an order does, and whose value does not show in it. */
export const steering = ({ sql, isAggregate, isWindow }: Expression): Expression => ({ sql, isAggregate, isWindow })

export function wrongType(action: string, needs: string, { name, type }: Subject): KilonovaError {
  refuseEncrypted({ name, type }, 'compute with')
  return badQuery(
    `${action} needs ${needs}, and "${name}" is of type ${type?.name ?? 'sql`…`'}. Convert it with cast().`,
  )
}

/** For the places where PostgreSQL looks at one row at a time. */
export function ofOneRow(subject: Subject, action: string): Subject {
  if (subject.isWindow)
    throw badQuery(`${action} cannot hold a window function. Select it, and go on with from(query).`)
  if (subject.isAggregate) throw badQuery(`${action} cannot hold an aggregate. Use having(), or a subquery.`)
  return subject
}
