// How tables and columns are named: in a schema, and in SQL.
import { KilonovaError } from '../../base/error.ts'
import { quote } from '../sql/sql.ts'

export interface TableName {
  /** The PostgreSQL schema. Without one, the search path decides. */
  readonly namespace: string | undefined
  readonly name: string
}

const PART = '"(?:[^"]|"")+"|[^."]+'
const TABLE = new RegExp(`^(?:(${PART})\\.)?(${PART})$`)

const unquoted = (part: string) => (part.startsWith('"') ? part.slice(1, -1).replaceAll('""', '"') : part)

/** Reads `plans` or `billing.plans`. A part that holds a dot or a quotation mark is in quotation marks, as in SQL. */
export function splitTable(table: string): TableName {
  const [, namespace, name] = TABLE.exec(table) ?? []
  if (name !== undefined) return { namespace: namespace && unquoted(namespace), name: unquoted(name) }
  throw new KilonovaError('KN_BAD_SCHEMA', `The table "${table}" needs a name such as 'plans' or 'billing.plans'.`)
}

/** The one spelling that `splitTable` reads as this name. */
export function joinTable({ namespace, name }: TableName): string {
  const parts = namespace === undefined ? [name] : [namespace, name]
  return parts.map((part) => (/[."]/.test(part) ? quote(part) : part)).join('.')
}

/** For SQL. `sibling` names something else in the table's namespace, such as an index. */
export function quoteTable(table: string, sibling?: string): string {
  const { namespace, name } = splitTable(table)
  return (namespace === undefined ? '' : `${quote(namespace)}.`) + quote(sibling ?? name)
}

/** `monthlyPrice` is `monthly_price`, and `userID` is `user_id`. */
export function snakeCase(name: string): string {
  return name.replace(/(?<=[\p{Ll}\d])(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll})/gu, '_').toLowerCase()
}

/** PostgreSQL cuts a longer name short in silence. */
export function checkSqlName(name: string, subject: string): void {
  const isStorable = typeof name === 'string' && name.isWellFormed() && !name.includes('\0')
  if (isStorable && name !== '' && Buffer.byteLength(name) <= 63) return
  throw new KilonovaError('KN_BAD_SCHEMA', `${subject} needs a name of 1 to 63 bytes.`)
}

export function isPropertyName(name: string): boolean {
  return /^[\p{L}_][\p{L}\d_]*$/u.test(name) && name !== '__proto__' && Buffer.byteLength(name) <= 63
}

/** The names in a piece of SQL, in its order. */
export function namesIn(text: string): string[] {
  const tokens = text.match(/'[^']*'|"(?:[^"]|"")*"|[\p{L}\d_$]+/gu) ?? []
  return tokens.flatMap((token) =>
    token[0] === "'" ? [] : token[0] === '"' ? token.slice(1, -1).replaceAll('""', '"') : token,
  )
}
