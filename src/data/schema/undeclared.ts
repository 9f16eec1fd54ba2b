// A stored embed may have keys that its schema does not declare: another program's, or those of a newer deploy. They stay
// out of the value, and go back into the column with it.
import { Adopting } from '../../base/adopting.ts'
import { keepDigits } from '../sql/exact-json.ts'

type Values = Record<string, unknown>

class Undeclared extends Adopting {
  #rest: Values

  constructor(values: object, rest: Values) {
    super(values)
    this.#rest = rest
  }

  static of(values: unknown): Values | undefined {
    return typeof values === 'object' && values !== null && #rest in values ? values.#rest : undefined
  }
}

export function rememberUndeclared(values: Values, stored: Values, declared: ReadonlyMap<string, unknown>): void {
  const names = Object.keys(stored).filter((name) => !declared.has(name))
  if (names.length === 0) return
  const rest = Object.fromEntries(names.map((name) => [name, stored[name]]))
  keepDigits(stored, rest)
  new Undeclared(values, rest)
}

/** Gives `copy`, which is new, the undeclared keys of the first of `sources` that has any. */
export function withUndeclaredOf<T extends object>(copy: T, ...sources: unknown[]): T {
  const rest = sources.map(Undeclared.of).find(Boolean)
  if (rest) new Undeclared(copy, rest)
  return copy
}

/** A new object, to which the declared keys are still to be added. */
export function undeclaredIn(values: Values): Values {
  const rest = Undeclared.of(values)
  const stored = { ...rest }
  keepDigits(rest, stored)
  return stored
}
