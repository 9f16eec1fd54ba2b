import { inspect } from 'node:util'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { toJson } from '../../base/json.ts'
import { checkOptions } from '../../base/options.ts'
import type { Result } from '../../base/result.ts'
import { withSecretsOf } from '../schema/embed-type.ts'
import { hide } from '../schema/field.ts'
import { Invalid, notAmong } from '../schema/field-type.ts'
import type {
  AssociationName,
  ColumnName,
  EmbedName,
  FieldName,
  Flat,
  ListName,
  Row,
  TargetOf,
  Values,
} from '../schema/infer.ts'
import { columnOf, fieldOf, type Schema } from '../schema/schema.ts'
import { putAssociation } from './associations.ts'
import { applied, isBlanked, withValues } from './casting.ts'
import { toStates } from './children.ts'
import { type ErrorDetail, errorsOf, type OwnError, toFault } from './details.ts'
import { embedOf, putEmbed } from './embeds.ts'
import { formValues } from './form-values.ts'
import { recastAssociation, recastEmbed } from './recast.ts'
import { type ChangeState, type ConstraintMessage, currentValue, type OnReplace, own, withError } from './state.ts'
import {
  isSameValue,
  type LengthRule,
  lengthFault,
  limitChildren,
  type Message,
  messageIn,
  type NumberRule,
  numberFault,
  refuseBlanks,
  requireFields,
} from './validations.ts'

type NamesOf<S extends Schema, Value> = {
  [K in FieldName<S>]: NonNullable<Values<S>[K]> extends Value ? K : never
}[FieldName<S>]
type Item<T> = T extends readonly (infer Inner)[] ? Inner : NonNullable<T>
type Applied<All, Present> = Flat<Partial<All> & { [K in Present & keyof All]: NonNullable<All[K]> }>
type OneOrMany<T> = T | readonly T[] | null

interface ConstraintOptions extends Message {
  /** The constraint's name, if it cannot be told from its fields. */
  name?: string
}

interface AssociationOptions {
  /** What becomes of existing rows that are left out. Without it, leaving out a has-one or has-many child is a field error. */
  onReplace?: OnReplace
}

/** What any changeset can tell, whatever its schema. */
export interface AnyChangeset {
  readonly valid: boolean
  /** Messages by field. A nested field's key is its path, such as `comments.0.body`; `base` is the row as a whole. */
  readonly errors: Record<string, string[]>
  /** The same errors, each with a stable code and its values. */
  readonly details: Record<string, ErrorDetail[]>
  /** What to put back into a form. */
  readonly values: Readonly<Partial<Record<string, unknown>>>
  /** The write failed because the row was deleted or changed meanwhile. */
  readonly stale: boolean
}

/** Tells a refused write from the other things that a transaction or a multi can fail with. */
export function isChangeset(value: unknown): value is AnyChangeset {
  return value instanceof Changeset
}

/** Reads a changeset's contents, which users cannot: they hold redacted values. */
export let stateOf: (changeset: AnyChangeset) => ChangeState

/**
 * Changes to a row, and what is wrong with them. Each method returns a new changeset.
 * Validations other than `required` look only at fields that changed to something other than null.
 */
export class Changeset<S extends Schema = Schema, Saved extends string = never, Present extends string = never>
  implements AnyChangeset
{
  declare readonly '~schema': S
  /** A parameter, so that a changeset which saves more fits where one that saves less is wanted. */
  declare readonly '~saved': (name: Saved) => void
  readonly #state: ChangeState

  static {
    stateOf = (changeset) => {
      if (changeset instanceof Changeset) return changeset.#state
      throw new KilonovaError(
        'KN_BAD_QUERY',
        `Expected a changeset, from cast() or change(), but got ${kindOf(changeset)}.`,
      )
    }
  }

  /** @internal */
  constructor(state: ChangeState) {
    this.#state = state
  }

  get valid(): boolean {
    return this.#state.errors.length === 0
  }

  get errors(): Record<string, string[]> {
    return errorsOf(this.#state, ({ message }) => message)
  }

  get details(): Record<string, ErrorDetail[]> {
    return errorsOf(this.#state, ({ code, values, message }) => ({ code, values: { ...values }, message }))
  }

  /** The write failed because the row was deleted or, under `optimisticLock`, changed since it was read. */
  get stale(): boolean {
    return this.#state.stale
  }

  get changes(): Partial<Values<S>> {
    const kept = [...this.#state.changes].filter(([name]) => !isBlanked(this.#state, name))
    const changes = Object.fromEntries(kept)
    for (const [name] of kept) if (fieldOf(this.#state.schema, name).redacted) hide(changes, name)
    return changes as Partial<Values<S>>
  }

  /** What to put back into a form: each field as it was typed, else its value, nested rows included. Redacted fields are left out. */
  get values(): Partial<Record<FieldName<S> | AssociationName<S>, unknown>> {
    return formValues(this.#state) as never
  }

  /** The field's new value, or `undefined` if it has none. A blank is `null` only in a nullable field. */
  getChange<K extends FieldName<S>>(name: K): Values<S>[K] | undefined {
    fieldOf(this.#state.schema, name)
    return (isBlanked(this.#state, name) ? undefined : this.#state.changes.get(name)) as Values<S>[K] | undefined
  }

  /** The field's new value, else its value in the data, else its default. */
  getField<K extends FieldName<S>>(name: K): Values<S>[K] | undefined {
    return (isBlanked(this.#state, name) ? undefined : currentValue(this.#state, name)) as Values<S>[K] | undefined
  }

  putChange<K extends FieldName<S>>(name: K, value: Values<S>[K]): Changeset<S, Saved, Present> {
    const embeds = new Map([...this.#state.embeds].filter(([embed]) => embed !== name))
    return new Changeset(withValues({ ...this.#state, embeds }, [[name, value]], 'trusted'))
  }

  addError(name: FieldName<S> | AssociationName<S> | 'base', message: OwnError): Changeset<S, Saved, Present> {
    return new Changeset(withError(this.#state, name, toFault(name, message)))
  }

  /** The data with the changes, without saving. A field that was neither given nor has a default is absent, so only required ones are typed as present. */
  apply(): Result<Applied<Values<S>, Present>, Changeset<S, Saved, Present>> {
    if (!this.valid) return { ok: false, error: this }
    // Absent, a value that the client meant to clear would seem to be left alone.
    const { changes, data } = this.#state
    const cleared = [...changes.keys()].filter((name) => isBlanked(this.#state, name) && own(data, name) != null)
    if (cleared.length > 0) return { ok: false, error: new Changeset(requireFields(this.#state, cleared)) }
    return { ok: true, value: applied(this.#state) as never }
  }

  /** Null, missing and blank text fail; `0` and `false` pass. */
  required<K extends FieldName<S> | AssociationName<S>>(
    names: readonly K[],
    options?: Message,
  ): Changeset<S, Saved, Present | K> {
    return new Changeset(requireFields(this.#state, [names].flat(), messageIn('required', options)))
  }

  /** The fields may be left out, but null and blank text fail. */
  notBlank(names: readonly FieldName<S>[], options?: Message): Changeset<S, Saved, Present> {
    return new Changeset(refuseBlanks(this.#state, [names].flat(), messageIn('notBlank', options)))
  }

  /** A rule of your own. It returns a message, or nothing when the value is fine. */
  validate<K extends FieldName<S>>(
    name: K,
    rule: (value: NonNullable<Values<S>[K]>) => OwnError | undefined | void,
  ): Changeset<S, Saved, Present> {
    return this.#rule(name, (value) => {
      const found: unknown = rule(value as never)
      return found === undefined ? undefined : toFault(name, found)
    })
  }

  format(name: NamesOf<S, string>, pattern: RegExp, options?: Message): Changeset<S, Saved, Present> {
    const fault = new Invalid('format', messageIn('format', options) ?? 'has invalid format')
    // search() ignores lastIndex, which makes test() skip every other match of a global pattern.
    return this.#rule(name, (value) => (String(value).search(pattern) === -1 ? fault : undefined))
  }

  /** Text is measured in characters as people count them, and a list in items. For an association, call it after `castAssoc`. */
  length(name: NamesOf<S, ArrayLike<unknown>> | ListName<S>, rule: LengthRule): Changeset<S, Saved, Present> {
    checkOptions('length()', rule, ['min', 'max', 'is', 'message'])
    if (this.#state.schema.associations.has(name)) return new Changeset(limitChildren(this.#state, name, rule))
    return this.#rule(name as FieldName<S>, (value) => lengthFault(value as never, rule))
  }

  number(name: NamesOf<S, number | bigint | string>, rule: NumberRule): Changeset<S, Saved, Present> {
    checkOptions('number()', rule, ['min', 'max', 'greaterThan', 'lessThan', 'message'])
    return this.#rule(name, (value) => numberFault(value, rule))
  }

  inclusion<K extends FieldName<S>>(
    name: K,
    allowed: readonly Item<Values<S>[K]>[],
    options?: Message,
  ): Changeset<S, Saved, Present> {
    const message = messageIn('inclusion', options)
    const { type } = fieldOf(this.#state.schema, name)
    const isAllowed = (item: unknown) => allowed.some((candidate) => isSameValue(type.item ?? type, candidate, item))
    return this.#rule(name, (value) =>
      [value].flat().every(isAllowed) ? undefined : notAmong(allowed).saying(message),
    )
  }

  /** The client must repeat the field as `<name>_confirmation`, which is also where the error goes. */
  confirmation(name: FieldName<S>, options?: Message): Changeset<S, Saved, Present> {
    const fault = new Invalid('confirmation', messageIn('confirmation', options) ?? 'does not match confirmation')
    const { params } = this.#state
    const matches = this.getChange(name) == null || own(params, name) === own(params, `${name}_confirmation`)
    return matches ? this : new Changeset(withError(this.#state, `${name}_confirmation`, fault))
  }

  /** Reports a unique violation on the first of these fields. */
  unique(names: ColumnName<S> | readonly ColumnName<S>[], options?: ConstraintOptions): Changeset<S, Saved, Present> {
    return this.#constraint('unique', typeof names === 'string' ? [names] : names, options)
  }

  /** Reports a foreign-key violation on this field. */
  foreignKey(name: ColumnName<S>, options?: ConstraintOptions): Changeset<S, Saved, Present> {
    return this.#constraint('foreignKey', [name], options)
  }

  /** Reports the violation of a check constraint on this field. */
  check(name: ColumnName<S>, options?: ConstraintOptions): Changeset<S, Saved, Present> {
    return this.#constraint('check', [name], options)
  }

  /** Writes only if this integer field is still what it is here, and adds one to it. Cast it to use a form's copy. */
  optimisticLock(name: NamesOf<S, number>): Changeset<S, Saved, Present> {
    columnOf(this.#state.schema, name)
    return new Changeset({ ...this.#state, lock: name })
  }

  /** Casts the client's nested rows with `cast`, to be saved with this one. On a stored row, preload them first. */
  castAssoc<K extends AssociationName<S>>(
    name: K,
    cast: (data: Partial<Row<TargetOf<S, K>>>, params: unknown) => AnyChangeset & { '~schema': TargetOf<S, K> },
    options: AssociationOptions = {},
  ): Changeset<S, Saved | K, Present> {
    return new Changeset(
      recastAssociation(this.#state, name, (data, params) => stateOf(cast(data as never, params)), options),
    )
  }

  /** Sets an association to rows or changesets that you trust. Those with a key are linked, the others inserted. */
  putAssoc<K extends AssociationName<S>>(
    name: K,
    children: OneOrMany<Partial<Row<TargetOf<S, K>>> | AnyChangeset>,
    options: AssociationOptions = {},
  ): Changeset<S, Saved | K, Present> {
    return new Changeset(putAssociation(this.#state, name, children, stateIfChangeset, options))
  }

  /** Casts the client's nested values with `cast`. They replace the embed as a whole. */
  castEmbed<K extends EmbedName<S> & FieldName<S>>(
    name: K,
    cast: (data: Partial<Item<Values<S>[K]>>, params: unknown) => AnyChangeset,
  ): Changeset<S, Saved, Present> {
    return new Changeset(recastEmbed(this.#state, name, (data, params) => stateOf(cast(data as never, params))))
  }

  /** Sets an embed to values or changesets that you trust. */
  putEmbed<K extends EmbedName<S> & FieldName<S>>(
    name: K,
    children: OneOrMany<Partial<Item<Values<S>[K]>> | AnyChangeset>,
  ): Changeset<S, Saved, Present> {
    const whole = withSecretsOf(embedOf(this.#state, name), own(this.#state.data, name), children)
    return new Changeset(putEmbed(this.#state, name, (target) => toStates(target, whole, stateIfChangeset)))
  }

  toJSON(): object {
    return { valid: this.valid, changes: JSON.parse(toJson(this.changes)), errors: this.errors }
  }

  [inspect.custom](): object {
    return this.toJSON()
  }

  #rule(name: FieldName<S>, faultIn: (value: unknown) => Invalid | undefined): Changeset<S, Saved, Present> {
    const value = this.getChange(name)
    const fault = value == null ? undefined : faultIn(value)
    return fault ? new Changeset(withError(this.#state, name, fault)) : this
  }

  #constraint(
    kind: ConstraintMessage['kind'],
    fields: readonly string[],
    options: ConstraintOptions = {},
  ): Changeset<S, Saved, Present> {
    checkOptions(`${kind}()`, options, ['name', 'message'])
    const { name, message } = options
    for (const field of fields) columnOf(this.#state.schema, field)
    return new Changeset({ ...this.#state, constraints: [...this.#state.constraints, { kind, fields, name, message }] })
  }
}

export const stateIfChangeset = (value: unknown): ChangeState | undefined =>
  value instanceof Changeset ? stateOf(value) : undefined
