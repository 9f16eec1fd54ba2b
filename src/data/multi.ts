import type { MaybePromise } from '../base/async/thenable.ts'
import { KilonovaError } from '../base/error.ts'
import type { Failed, Succeeded } from '../base/result.ts'
import type { AnyChangeset } from './changeset/changeset.ts'
import type { Loaded } from './query/query.ts'
import type { Flat, Row } from './schema/infer.ts'
import type { Schema } from './schema/schema.ts'

/** The row that saving a changeset gives, with the associations that were saved along with it. */
export type SavedRow<C> = C extends { '~schema': infer S extends Schema; '~saved': (name: infer Names) => void }
  ? [Names] extends [never]
    ? Row<S>
    : Flat<Row<S> & Loaded<S, Names>>
  : never

export interface Step {
  readonly action: 'insert' | 'update' | 'delete' | 'run'
  readonly name: string
  readonly input: unknown
}

type Input<Results, T> = T | ((results: Results) => MaybePromise<T>)
type Fresh<Name, Results> = Name extends keyof Results ? never : Name
type With<Results, Name extends string, Value> = Flat<Results & Record<Name, Value>>

/** Named steps that `repo.multi` runs in one transaction. Each is a value, or a function of the results so far. */
export class Multi<Results = Record<never, never>, Failures = never> {
  declare readonly '~types': { results: Results; failures: Failures }
  /** @internal */
  readonly steps: readonly Step[]

  /** @internal */
  constructor(steps: readonly Step[]) {
    this.steps = Object.freeze(steps)
  }

  insert<Name extends string, C extends AnyChangeset>(
    name: Name & Fresh<Name, Results>,
    changeset: Input<Results, C>,
  ): Multi<With<Results, Name, SavedRow<C>>, Failures | { step: Name; error: C }> {
    return this.#add('insert', name, changeset)
  }

  update<Name extends string, C extends AnyChangeset>(
    name: Name & Fresh<Name, Results>,
    changeset: Input<Results, C>,
  ): Multi<With<Results, Name, SavedRow<C>>, Failures | { step: Name; error: C }> {
    return this.#add('update', name, changeset)
  }

  /** For a plain row, pass `change(Schema, row)`. */
  delete<Name extends string, C extends AnyChangeset>(
    name: Name & Fresh<Name, Results>,
    changeset: Input<Results, C>,
  ): Multi<With<Results, Name, SavedRow<C>>, Failures | { step: Name; error: C }> {
    return this.#add('delete', name, changeset)
  }

  /** Any other work. `{ ok: false, error }` fails the multi; `{ ok: true, value }`, or any other value, is the step's result. */
  run<Name extends string, const T>(
    name: Name & Fresh<Name, Results>,
    work: Input<Results, T>,
  ): Multi<With<Results, Name, Succeeded<T>>, Failures | { step: Name; error: Failed<T> | Error | AnyChangeset }> {
    return this.#add('run', name, work)
  }

  #add<R, F>(action: Step['action'], name: string, input: unknown): Multi<R, F> {
    if (name === '__proto__' || this.steps.some((step) => step.name === name)) {
      throw new KilonovaError(
        'KN_BAD_QUERY',
        `The multi already has a step called "${name}". Give each step its own name.`,
      )
    }
    return new Multi([...this.steps, { action, name, input }])
  }
}

export type MultiResult<Results, Failures> =
  { ok: true; value: Results } | ({ ok: false; completed: Partial<Results> } & Failures)

/** Starts an empty multi. */
export function multi(): Multi {
  return new Multi([])
}
