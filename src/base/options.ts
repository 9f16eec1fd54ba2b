import { KilonovaError } from './error.ts'

/** A misspelt option would silently leave a protection at its default, so unknown names are refused. */
export function checkOptions<T extends object>(owner: string, options: T, known: readonly (keyof T & string)[]): void {
  const unknown = Object.keys(options).find((name) => !known.some((candidate) => candidate === name))
  if (unknown === undefined) return
  throw new KilonovaError(
    'KN_BAD_OPTION',
    `${owner} has no option "${unknown}". Its options: ${known.join(', ') || 'none'}.`,
  )
}

/** Refuses an option that is given and is none of its choices. */
export function oneOf<T extends string>(name: string, value: T | undefined, choices: readonly T[]): void {
  if (value === undefined || choices.includes(value)) return
  throw new KilonovaError('KN_BAD_OPTION', `${name} must be one of: ${choices.join(', ')}.`)
}

/** Returns `value` if it is a whole number of at least `least`. */
export function wholeNumber(name: string, value: number, least = 1): number {
  if (Number.isSafeInteger(value) && value >= least) return value
  throw new KilonovaError('KN_BAD_OPTION', `${name} must be a whole number of at least ${least}, not ${String(value)}.`)
}

/** Lays the numbers given over their defaults, and checks each. */
export function numberOptions<Name extends string>(
  owner: string,
  defaults: Readonly<Record<Name, number>>,
  given: Partial<Record<NoInfer<Name>, number | undefined>> = {},
  least = 1,
): Record<Name, number> {
  const names = Object.keys(defaults) as Name[] // Object.keys forgets the key type.
  checkOptions(owner, given, names)
  const numbers: Record<Name, number> = { ...defaults }
  for (const name of names) numbers[name] = wholeNumber(`${owner}.${name}`, given[name] ?? defaults[name], least)
  return numbers
}
