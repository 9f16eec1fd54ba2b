// Rows as CSV (RFC 4180), written for the spreadsheet that will open it.
import { KilonovaError, kindOf } from '../base/error.ts'
import { toJson } from '../base/json.ts'
import { checkOptions } from '../base/options.ts'
import { refusePromise, refusePromisesIn } from '../base/unawaited.ts'
import { headersOf, type ReplyInit } from './reply.ts'
import { guarded, type Source, type StreamReply, stream, toReadable } from './stream.ts'

type KeyOf<Row> = Row extends readonly unknown[] ? string : keyof Row & string

export interface CsvInit<Row> extends ReplyInit {
  /**
   * The keys to write, in order, or each key with its heading. Default: the keys of the first row. For rows that are
   * lists, these are the headings.
   */
  columns?: readonly KeyOf<Row>[] | { readonly [Key in KeyOf<Row>]?: string } | undefined
  /** Default `,`. Where decimals have a comma, Excel expects `;`. */
  separator?: ',' | ';' | '\t' | undefined
}

/** Without it, Excel reads the file in the machine's own code page. */
const BYTE_ORDER_MARK = '\ufeff'
const CHUNK_LENGTH = 16_384
/** A spreadsheet runs what starts so, also after white space and in the full-width forms. */
const FORMULA = /^[\t\r\n]|^\s*[=+\-@＝＋－＠]/
/** Decimals come from the database as text, and a negative one is no formula. */
const NUMBER = /^-\d+([.,]\d+)?$/
/** Any separator, since the spreadsheet that opens the file may split at another than ours. */
const NEEDS_QUOTES = /[",;\t\r\n]|^ | $/

function textOf(value: unknown): string {
  if (value === null || value === undefined) return ''
  if (typeof value !== 'object') return String(value)
  if (value instanceof Uint8Array) return Buffer.from(value).toString('base64')
  refusePromisesIn(value, 'csv()')
  const json = toJson(value)
  // A date, a secret or a URL is its text, without JSON's quotes.
  return json.startsWith('"') ? JSON.parse(json) : json === 'null' ? '' : json
}

function cell(value: unknown): string {
  const text = textOf(value)
  const safe = typeof value !== 'number' && FORMULA.test(text) && !NUMBER.test(text) ? `'${text}` : text
  return NEEDS_QUOTES.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe
}

const badRow = (index: number, problem: string) =>
  new KilonovaError('KN_BAD_REPLY', `csv(): row ${index + 1} ${problem}.`)

async function* encode(
  rows: AsyncIterable<unknown>,
  columns: readonly (readonly [key: string, heading: unknown])[] | undefined,
  separator: string,
): AsyncGenerator<string> {
  // A lone empty cell is quoted, or readers would skip its line.
  const line = (values: readonly unknown[]) => `${Array.from(values, cell).join(separator) || '""'}\r\n`
  let keys = columns?.map(([key]) => key)
  let text = BYTE_ORDER_MARK + (columns ? line(columns.map(([, heading]) => heading)) : '')
  let index = 0
  for await (const row of rows) {
    if (typeof row !== 'object' || row === null) throw badRow(index, `is ${kindOf(row)}, and not an object or a list`)
    refusePromise(row, 'csv()')
    if (Array.isArray(row)) text += line(row)
    else {
      const fields: Record<string, unknown> = row instanceof Map ? Object.fromEntries(row) : Object(row)
      if (!keys) {
        keys = Object.keys(fields)
        text += line(keys)
      }
      const stray = columns ? undefined : Object.keys(fields).find((key) => !keys?.includes(key))
      if (stray !== undefined) throw badRow(index, `has "${stray}", which the first row lacks. List the columns`)
      text += line(keys.map((key) => fields[key]))
    }
    index++
    if (text.length < CHUNK_LENGTH) continue
    yield text
    text = ''
  }
  yield text
}

/**
 * Streams rows, which are objects or lists, as a CSV file. Accents survive Excel, and text such as `=1+1` stays text.
 *
 * ```ts
 * csv(repo.stream(from(Order)), { columns: { id: 'Order', total: 'Total' }, download: 'orders.csv' })
 * ```
 */
export function csv<Row extends object>(rows: Source<Row>, init: CsvInit<NoInfer<Row>> = {}): StreamReply {
  checkOptions('csv()', init, ['columns', 'separator', 'download', 'status', 'headers'])
  const { columns, separator = ',' } = init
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
    return encode(source, headed, separator)
  }
  return stream(chunks, {
    status: init.status,
    headers: { 'content-type': 'text/csv; charset=utf-8', ...headersOf(init) },
  })
}
