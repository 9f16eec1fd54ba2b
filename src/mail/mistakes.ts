import { KilonovaError, kindOf } from '../base/error.ts'

export const badMail = (problem: string): KilonovaError => new KilonovaError('KN_BAD_VALUE', `A mail's ${problem}.`)

export function textIn(name: string, value: unknown): string {
  if (typeof value === 'string') return value
  throw badMail(`${name} must be text, and is ${kindOf(value)}`)
}
