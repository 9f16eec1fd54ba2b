// TypeScript's names for a database's.
import { isPropertyName, snakeCase } from '../../data/schema/names.ts'
import { camel, capitalised, plural, singular } from '../gen/names.ts'

export function wordsIn(name: string): string[] {
  const words = snakeCase(name.normalize('NFC')).match(/[\p{L}\d]+/gu) ?? ['unnamed']
  return /^\d/.test(words[0] as string) ? ['n', ...words] : words
}

const withLast = (words: readonly string[], change: (word: string) => string) => [
  ...words.slice(0, -1),
  change(words.at(-1) as string),
]

export const one = (name: string): string[] => withLast(wordsIn(name), (word) => singular(word) || word)
export const many = (name: string): string[] => withLast(one(name), plural)
export const pascal = (words: readonly string[]): string => capitalised(camel(words))

/** Hands out each name once, whatever its case, since some may become files. */
export class Names {
  readonly #taken: Set<string>

  constructor(reserved: readonly string[] = []) {
    this.#taken = new Set(reserved.map((name) => name.toLowerCase()))
  }

  /** The first of these that is free, or else the last with a number. */
  take(...wishes: string[]): string {
    const isFree = (name: string) => isPropertyName(name) && !this.#taken.has(name.toLowerCase())
    let name = wishes.find(isFree)
    const stem = [...(wishes.at(-1) ?? '').replace(/[^\p{L}\d_]/gu, '')].slice(0, 14).join('')
    for (let number = 2; name === undefined; number++)
      name = [`${wishes.at(-1)}${number}`, `_${stem}${number}`].find(isFree)
    this.#taken.add(name.toLowerCase())
    return name
  }
}
