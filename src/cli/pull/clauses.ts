// Reads keys and indexes as PostgreSQL spells them.
import type { Rule } from '../../data/migration/catalog.ts'
import { clausesOf } from '../../data/migration/foreign-keys.ts'

const NAME = '"(?:[^"]|"")+"|[^\\s"(),.]+'

/** The column that a piece of SQL is, if it is no more than that. */
export function columnNamed(text: string): string | undefined {
  if (!new RegExp(`^(?:${NAME})$`).test(text)) return undefined
  return text.startsWith('"') ? text.slice(1, -1).replaceAll('""', '"') : text
}

/** What stands before the first parentheses, the items inside them, and what follows. */
function listIn(text: string): [before: string, items: string[], after: string] {
  const items: string[] = []
  let [depth, open, start] = [0, 0, 0]
  for (const { 0: token, index } of text.matchAll(/'[^']*'|"[^"]*"|[(),]/g)) {
    if (token === '(' && depth++ === 0) [open, start] = [index, index + 1]
    if ((token === ',' && depth === 1) || (token === ')' && --depth === 0)) {
      items.push(text.slice(start, index).trim())
      start = index + 1
      if (depth === 0) return [text.slice(0, open), items, text.slice(start)]
    }
  }
  return [text, [], '']
}

function columnsOf(items: readonly string[]): string[] | undefined {
  const names = items.map(columnNamed)
  return names.every((name) => name !== undefined) ? names : undefined
}

const deferralIn = (text: string) =>
  / INITIALLY DEFERRED/.test(text) ? 'deferred' : / DEFERRABLE/.test(text) ? 'immediate' : undefined

export interface ReadKey {
  readonly name: string
  readonly columns: readonly string[]
  readonly target: string
  readonly to: readonly string[]
  readonly options: Record<'onDelete' | 'onUpdate' | 'deferrable', string | undefined>
}

export function readForeignKey(rule: Rule): ReadKey | undefined {
  if (rule.kind !== 'foreignKey' || !rule.target) return undefined
  const { start, onDelete, onUpdate, deferrable } = clausesOf(rule)
  const [, own, rest] = listIn(start)
  const [columns, to] = [columnsOf(own), columnsOf(listIn(rest)[1])]
  const action = (clause: string) => /CASCADE|SET \w+/.exec(clause)?.[0].toLowerCase()
  const options = { onDelete: action(onDelete), onUpdate: action(onUpdate), deferrable: deferralIn(deferrable) }
  return columns && to && { name: rule.name, columns, target: rule.target, to, options }
}

export function readPrimaryKey({ definition }: Rule): string[] | undefined {
  if (!definition.startsWith('PRIMARY KEY')) return undefined
  return columnsOf(listIn(definition)[1].map((item) => item.replace(/ WITHOUT OVERLAPS$/, '')))
}

export const readCheck = ({ definition }: Rule): string | undefined =>
  /^CHECK \((.*)\)( NO INHERIT)?( NOT VALID)?$/s.exec(definition)?.[1]

export interface ReadPart {
  /** A column or an expression, as SQL. */
  readonly value: string
  readonly options: Record<'opclass' | 'direction' | 'nulls', string | undefined>
}

export interface ReadIndex {
  readonly name: string
  readonly parts: readonly ReadPart[]
  readonly unique: boolean
  readonly include: readonly string[]
  readonly where: string | undefined
  readonly using: string | undefined
  readonly deferrable: string | undefined
}

const PART_OPTIONS = /^(?: (?!DESC|NULLS)([\w.]+))?( DESC)?(?: NULLS (FIRST|LAST))?$/

function readPart(text: string): ReadPart | undefined {
  const [before, inner, after] = listIn(text)
  const isCall = inner.length > 0 && !before.replace(/"[^"]*"/g, '').includes(' ')
  const value = isCall ? text.slice(0, text.length - after.length) : (new RegExp(`^(?:${NAME})`).exec(text)?.[0] ?? '')
  const [found, opclass, descending, nulls] = PART_OPTIONS.exec(text.slice(value.length)) ?? []
  if (found === undefined) return undefined
  return { value, options: { opclass, direction: descending && 'desc', nulls: nulls?.toLowerCase() } }
}

/** `undefined` for what is no index, or has what a schema cannot say, such as a collation. */
export function readIndex({ name, kind, definition }: Rule): ReadIndex | undefined {
  const [head, items, rest] = listIn(definition)
  if (!/^(USING|UNIQUE) /.test(head)) return undefined
  const parts = items.map(readPart)
  if (!parts.every((part) => part !== undefined)) return undefined
  const [, included, tail] = rest.startsWith(' INCLUDE ') ? listIn(rest) : ['', [], rest]
  const using = /^USING (?!btree)(\w+)/.exec(head)?.[1]
  return {
    ...{ name, parts, using },
    unique: kind !== 'index',
    include: columnsOf(included) ?? [],
    where: / WHERE (.*)$/s.exec(tail)?.[1],
    deferrable: kind === 'constraint' ? deferralIn(tail) : undefined,
  }
}
