import { inspect } from 'node:util'
import { KilonovaError } from '../../base/error.ts'
import { REDACTED, Secret } from '../../base/secrets/secret.ts'
import { writeValue } from './wire.ts'

/** A value that is already in PostgreSQL's text form. A hidden one never shows in logs or errors. */
export class Parameter {
  readonly #text: string | null
  readonly hidden: boolean

  constructor(text: string | null, hidden: boolean) {
    this.#text = text
    this.hidden = hidden
  }

  get text(): string | null {
    return this.#text
  }

  get shown(): string | null {
    return this.hidden ? REDACTED : this.#text
  }
}

/** A value that has so few alternatives that a statement for each can be kept: a boolean, or a small limit. */
export class Choice extends Parameter {
  constructor(text: string) {
    super(text, false)
  }
}

const isChoice = (parameter: Parameter) => parameter instanceof Choice

/** SQL text and its parameters, ready to run. */
export interface Statement {
  readonly text: string
  readonly parameters: readonly Parameter[]
  readonly company?: Company | undefined
  /** The text with its values in it, if all are choices. PostgreSQL plans that once, and the other at each run. */
  readonly whole?: string | undefined
}

/**
 * What a statement may share a round trip with:
 * - `'alike'`: others of its text. It reads one table by a unique key, and does nothing else.
 * - An object: the other reads with that object, for all of which one caller waits.
 * - `'next'`: the next statement on its connection, which fails if this one does. Its own outcome is not wanted.
 */
export type Company = 'alike' | 'next' | object

/** The method by which a query takes its place inside `sql`. */
export const asSql: unique symbol = Symbol('asSql')

/** SQL with its values kept apart. `T` is what it yields: a row for a statement, a value for an expression. */
export class Sql<T = unknown> {
  declare readonly '~yields'?: T
  readonly #strings: readonly string[]
  readonly #values: readonly (Sql | Parameter)[]

  /** @internal */
  constructor(strings: readonly string[], values: readonly (Sql | Parameter)[] = []) {
    this.#strings = strings
    this.#values = values
  }

  /** @internal The text, with whatever `place` makes of each parameter. */
  static render(fragment: Sql, place: (parameter: Parameter) => string): string {
    let text = fragment.#strings[0] ?? ''
    let index = 0
    for (const value of fragment.#values) {
      text += (value instanceof Sql ? Sql.render(value, place) : place(value)) + (fragment.#strings[++index] ?? '')
    }
    return text
  }

  /** @internal Whether `part` is placed in `fragment`, at any depth. */
  static holds(fragment: Sql, part: Sql): boolean {
    return fragment === part || fragment.#values.some((value) => value instanceof Sql && Sql.holds(value, part))
  }

  /** @internal With each part for which `swap` has another, at any depth. What holds none stays the same object. */
  static replace(fragment: Sql, swap: (part: Sql) => Sql | undefined): Sql {
    const swapped = swap(fragment)
    if (swapped) return swapped
    const values = fragment.#values.map((value) => (value instanceof Sql ? Sql.replace(value, swap) : value))
    return values.every((value, index) => value === fragment.#values[index])
      ? fragment
      : new Sql(fragment.#strings, values)
  }

  /** The text and parameters that would be sent, with redacted values hidden. */
  toSql(): { text: string; parameters: (string | null)[] } {
    const { text, parameters } = compile(this)
    return { text, parameters: parameters.map((parameter) => parameter.shown) }
  }

  [inspect.custom](): unknown {
    return this.toSql()
  }
}

export function compile(fragment: Sql, company?: Company): Statement {
  const parameters: Parameter[] = []
  // One Parameter is one placeholder however often it appears: PostgreSQL needs that to match SELECT with GROUP BY.
  let numbers: Map<Parameter, number> | undefined
  const text = Sql.render(fragment, (parameter) => {
    numbers ??= new Map()
    if (!numbers.has(parameter)) numbers.set(parameter, parameters.push(parameter))
    return `$${numbers.get(parameter)}`
  })
  const isFixed = parameters.length > 0 && parameters.length <= 4 && parameters.every(isChoice)
  return { text, parameters, company, whole: isFixed && text.startsWith('select') ? inline(fragment) : undefined }
}

export function literal(text: string | null): string {
  if (text === null) return 'null'
  const quoted = `'${text.replaceAll("'", "''")}'`
  return text.includes('\\') ? `E${quoted.replaceAll('\\', '\\\\')}` : quoted
}

/** For table definitions, which cannot take parameters. */
export function inline(fragment: Sql): string {
  return Sql.render(fragment, (parameter) => literal(parameter.text))
}

export function quote(name: string): string {
  return `"${name.includes('"') ? name.replaceAll('"', '""') : name}"`
}

/** Text that this package wrote or quoted itself. */
export function raw(text: string): Sql {
  return new Sql([text])
}

const hasComment = (text: string) => text.includes('--')

function toPart(value: unknown): Sql | Parameter {
  if (value instanceof Sql || value instanceof Parameter) return value
  if (value instanceof Secret) return new Parameter(writeValue(value.reveal()), true)
  if (typeof value === 'object' && value !== null && asSql in value) return (value[asSql] as () => Sql)()
  return new Parameter(value === null ? null : writeValue(value), false)
}

/** Writes SQL. Every value becomes a parameter; another `sql` fragment or a query is placed in the text. */
export function sql<T = unknown>(strings: TemplateStringsArray, ...values: unknown[]): Sql<T> {
  if (!Array.isArray(strings) || !('raw' in strings) || strings.includes(undefined as never)) {
    throw new KilonovaError(
      'KN_BAD_QUERY',
      'sql is a template tag: write sql`…`, with backslashes doubled. For text you trust, use sql.unsafe().',
    )
  }
  const fragment = new Sql<T>(strings, values.map(toPart))
  // A final comment would swallow whatever is placed after the fragment, such as a WHERE clause.
  return strings.some(hasComment) ? new Sql(['', '\n'], [fragment]) : fragment
}

/** Joins fragments or values, by default with commas. */
sql.join = (items: readonly unknown[], separator: Sql = raw(', ')): Sql => {
  if (!(separator instanceof Sql))
    throw new KilonovaError('KN_BAD_QUERY', 'The separator of sql.join() is a fragment, such as sql` or `.')
  const parts: (Sql | Parameter)[] = []
  for (const item of items) {
    if (parts.length > 0) parts.push(separator)
    parts.push(toPart(item))
  }
  return new Sql([], parts)
}

/** A quoted name of a table or column. */
sql.identifier = (...names: string[]): Sql => raw(names.map(quote).join('.'))

/** Places text in the SQL as it is. Never pass it anything that a client sent. */
sql.unsafe = <T = unknown>(text: string): Sql<T> => new Sql([text])
