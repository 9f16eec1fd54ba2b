// Rows as CSV (RFC 4180), written for the spreadsheet that will open it.
import { setTimeout as sleep } from 'node:timers/promises'
import { refusePromise, refusePromisesIn } from '../../base/async/unawaited.ts'
import { KilonovaError, kindOf } from '../../base/error.ts'
import { toJson } from '../../base/json.ts'
import { checkOptions } from '../../base/options.ts'
import { headersOf, type ReplyInit } from './reply.ts'
import { guarded, type Source, type StreamReply, stream, toReadable } from './stream.ts'

type KeyOf<Row> = Row extends readonly unknown[] ? string : keyof Row & string

export interface CsvInit<Row> extends ReplyInit {
  /**
   * The keys to write, in order, or each key with its heading. Default: the keys of the first row. For rows that are
   * lists, these are the headings.
   */
  columns?: readonly KeyOf<Row>[] | { readonly [Key in KeyOf<Row>]?: string } | undefined
  /** Default `,`. */
  separator?: ',' | ';' | '\t' | undefined
  /** Default `.`. It applies to numbers, and to text that is just a decimal. Where it is a comma, Excel expects `;` between cells. */
  decimalMark?: '.' | ',' | undefined
  /** The keys of the columns that `decimalMark` leaves alone, such as a version `1.10`. */
  textColumns?: readonly KeyOf<Row>[] | undefined
}

/** Without it, Excel reads the file in the machine's own code page. */
const BYTE_ORDER_MARK = '\ufeff'
const CHUNK_LENGTH = 16_384
/** How long finished rows wait for more to share their chunk. */
const LINGER_MS = 20
/** A spreadsheet runs what starts so, also after white space and in the full-width forms. */
const FORMULA = /^[\t\r\n]|^\s*[=+\-@＝＋－＠]/
/** Decimals come from the database as text, and a negative one is no formula. */
const NUMBER = /^-[.,]?\d[\d.,]*$/
const DECIMAL = /^-?\d+\.\d+$/
/** Any separator, since the spreadsheet that opens the file may split at another than ours. */
const NEEDS_QUOTES = /[",;\t\r\n]|^ | $/

function textOf(value: unknown): string {
  if (value === null || value === undefined) return ''
  if (typeof value !== 'object') return String(value)
  if (value instanceof Uint8Array) return Buffer.from(value).toString('base64')
  if (value instanceof Set) return textOf([...value])
  if (value instanceof Map) return textOf(Object.fromEntries(value))
  refusePromisesIn(value, 'csv()')
  const json = toJson(value)
  // A date, a secret or a URL is its text, without JSON's quotes.
  return json.startsWith('"') ? JSON.parse(json) : json === 'null' ? '' : json
}

function cell(value: unknown, decimalMark: string): string {
  let text = textOf(value)
  if (decimalMark !== '.' && (typeof value === 'number' || DECIMAL.test(text))) text = text.replace('.', decimalMark)
  const safe = typeof value !== 'number' && FORMULA.test(text) && !NUMBER.test(text) ? `'${text}` : text
  return NEEDS_QUOTES.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe
}

const badRow = (index: number, problem: string) =>
  new KilonovaError('KN_BAD_REPLY', `csv(): row ${index + 1} ${problem}.`)

type Columns = readonly (readonly [key: string, heading: unknown])[]

/** The text of one file, a row at a time. */
class Sheet {
  text = BYTE_ORDER_MARK
  rows = 0
  readonly #separator: string
  readonly #decimalMark: string
  readonly #textColumns: readonly string[]
  readonly #isListed: boolean
  #keys: readonly string[] | undefined
  /** The listed columns that no row has had so far. */
  #unseen: readonly string[] | undefined

  constructor(columns: Columns | undefined, separator: string, decimalMark: string, textColumns: readonly string[]) {
    this.#separator = separator
    this.#decimalMark = decimalMark
    this.#textColumns = textColumns
    this.#isListed = columns !== undefined
    if (columns) this.#head(columns)
  }

  add(row: unknown): void {
    if (typeof row !== 'object' || row === null)
      throw badRow(this.rows, `is ${kindOf(row)}, and not an object or a list`)
    refusePromise(row, 'csv()')
    if (Array.isArray(row) && this.#keys && row.length > this.#keys.length)
      throw badRow(this.rows, `has ${row.length} cells for ${this.#keys.length} headings`)
    this.#line(Array.isArray(row) ? row : this.#valuesOf(row instanceof Map ? Object.fromEntries(row) : Object(row)))
    this.rows++
  }

  /** A misspelt column would be empty in every row. */
  end(): string {
    const [key] = this.#unseen ?? []
    if (key === undefined) return this.take()
    throw new KilonovaError('KN_BAD_REPLY', `csv(): no row has the column "${key}". For an empty cell, give null.`)
  }

  take(): string {
    const { text } = this
    this.text = ''
    return text
  }

  #valuesOf(fields: Record<string, unknown>): unknown[] {
    const keys = this.#keys ?? this.#head(Object.keys(fields).map((key) => [key, key]))
    const stray = this.#isListed ? undefined : Object.keys(fields).find((key) => !keys.includes(key))
    if (stray !== undefined) throw badRow(this.rows, `has "${stray}", which the first row lacks. List the columns`)
    if (this.#unseen?.length !== 0) this.#unseen = (this.#unseen ?? keys).filter((key) => !(key in fields))
    return keys.map((key) => fields[key])
  }

  #head(columns: Columns): readonly string[] {
    this.#keys = columns.map(([key]) => key)
    this.#checkTextColumns()
    this.#write(columns.map(([, heading]) => cell(heading, '.')))
    return this.#keys
  }

  #checkTextColumns(): void {
    const stray = this.#textColumns.find((key) => !this.#keys?.includes(key))
    if (stray !== undefined)
      throw new KilonovaError('KN_BAD_REPLY', `csv(): textColumns has "${stray}", which is the key of no column.`)
  }

  #line(values: readonly unknown[]): void {
    if (!this.#keys) this.#checkTextColumns()
    const markAt = (index: number) => (this.#textColumns.includes(this.#keys?.[index] ?? '') ? '.' : this.#decimalMark)
    this.#write(Array.from(values, (value, index) => cell(value, markAt(index))))
  }

  #write(cells: readonly string[]): void {
    // A lone empty cell is quoted, or readers would skip its line.
    this.text += `${cells.join(this.#separator) || '""'}\r\n`
  }
}

async function* encode(rows: AsyncIterator<unknown>, sheet: Sheet): AsyncGenerator<string> {
  let lingered: Promise<undefined> | undefined
  for (let pending = rows.next(); ; ) {
    const next = await (lingered ? Promise.race([pending, lingered]) : pending)
    if (next?.done) break
    if (next) sheet.add(next.value)
    if (!next || sheet.text.length >= CHUNK_LENGTH) {
      lingered = undefined
      yield sheet.take()
    } else lingered ??= sleep(LINGER_MS, undefined)
    if (next) pending = rows.next()
  }
  yield sheet.end()
}

/**
 * Streams rows, which are objects or lists, as a CSV file. Accents survive Excel, and text such as `=1+1` stays text.
 *
 * ```ts
 * csv(repo.stream(from(Order)), { columns: { id: 'Order', total: 'Total' }, download: 'orders.csv' })
 * ```
 */
export function csv<Row extends object>(rows: Source<Row>, init: CsvInit<NoInfer<Row>> = {}): StreamReply {
  checkOptions('csv()', init, ['columns', 'separator', 'decimalMark', 'textColumns', 'download', 'status', 'headers'])
  const { columns, separator = ',', decimalMark = '.', textColumns = [] } = init
  if (decimalMark !== '.' && decimalMark !== ',')
    throw new KilonovaError('KN_BAD_OPTION', "csv(): decimalMark is '.' or ','.")
  if (![',', ';', '\t'].includes(separator))
    throw new KilonovaError('KN_BAD_OPTION', "csv(): separator is ',', ';' or a tab.")
  refusePromise(rows, 'csv()')
  if (
    typeof rows !== 'function' &&
    (typeof rows !== 'object' || !(Symbol.iterator in Object(rows) || Symbol.asyncIterator in Object(rows)))
  )
    throw new KilonovaError('KN_BAD_REPLY', `csv() takes a list or another iterable of rows, not ${kindOf(rows)}.`)
  guarded(rows)
  const headed = Array.isArray(columns) ? columns.map((key) => [key, key] as const) : columns && Object.entries(columns)

  function chunks(signal: AbortSignal): AsyncIterable<string> {
    const source = toReadable(typeof rows === 'function' ? rows(signal) : rows, true)
    signal.addEventListener('abort', () => source.destroy())
    return encode(source[Symbol.asyncIterator](), new Sheet(headed, separator, decimalMark, textColumns))
  }
  const headers = { 'content-type': 'text/csv; charset=utf-8', ...headersOf(init) }
  return { ...stream(chunks, { status: init.status, headers }), awaitsFirstChunk: true }
}
