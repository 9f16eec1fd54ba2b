// Which runs of a statement are prepared. A prepared statement keeps the types that its parameters first had, so after
// another process has changed a column from integer to text, it would store '007' as 7. An unprepared run is always
// right, and shows what the types are now. So a value that its type would alter is never given to a prepared statement.
import type postgres from 'postgres'
import type { Parameter } from '../sql/sql.ts'

const WINDOW_MS = 1000
/** Below this many runs in a window, parsing a statement each time costs too little to matter. */
const BUSY = 20
const MAX_KNOWN = 5000
/** A longer text lists many rows, and will hardly come again. */
const MAX_LENGTH = 50_000

/** The settings by which a text is parsed. */
const SETTINGS = 'search_path|schema|time ?zone|datestyle|intervalstyle'
const SETS_ONE = new RegExp(
  `^\\s*set\\s+(local\\s+|session\\s+)?(${SETTINGS})\\b|set_config\\s*\\(\\s*('(${SETTINGS})'|\\$)`,
  'i',
)
const NAMES_ONE = new RegExp(`^(${SETTINGS})$`, 'i')
/** PostgreSQL works these out when it parses them. */
const RELATIVE_TIME = /'[^']*\b(now|today|tomorrow|yesterday)\b/i

const WHOLE = '0|-?[1-9]\\d*'
/** By type and array type, the texts that it gives back as they are. */
const PLAIN_TEXTS: readonly [type: number, array: number, pattern: string][] = [
  [16, 1000, 'true|false'],
  [20, 1016, WHOLE],
  [21, 1005, WHOLE],
  [23, 1007, WHOLE],
  [700, 1021, '0|-?[1-9]\\d{0,5}'],
  [701, 1022, '(?=[^",]{1,16}(?![^",]))-?(0|[1-9]\\d*)(\\.\\d*[1-9])?'],
  [1042, 1014, '[^"]*[^" ]'],
  [1082, 1182, '\\d{4}-\\d\\d-\\d\\d'],
  [1083, 1183, '\\d\\d:\\d\\d:\\d\\d'],
  [1114, 1115, '\\d{4}-\\d\\d-\\d\\d[T ][\\d:.]+Z?'],
  [1700, 1231, '-?(0|[1-9]\\d*)(\\.\\d+)?'],
  [2950, 2951, '[\\da-f-]{36}'],
]
const PLAIN = new Map(
  PLAIN_TEXTS.flatMap(([type, array, pattern]) => [
    [type, new RegExp(`^(?:${pattern})$`)],
    [array, new RegExp(`^\\{(?:(?:"(?:${pattern})"|NULL),?)*\\}$`)],
  ]),
)

/** Text, bytes, JSON and instants, and lists of them, keep what a value means. */
const FAITHFUL = new Set([17, 25, 114, 1043, 1184, 3802, 1001, 1009, 199, 1015, 1185, 3807])
/** From here on, types are the database's own, such as enums and citext. */
const FIRST_OWN_TYPE = 16384

function isPlain(type: number | undefined, text: string | null): boolean {
  if (text === null || !type || type >= FIRST_OWN_TYPE || FAITHFUL.has(type)) return true
  return text.length < 100_000 && PLAIN.get(type)?.test(text) === true
}

interface Known {
  readonly hasRelativeTime: boolean
  since: number
  runs: number
  types: string | undefined
  parameterTypes: readonly number[]
}

export class Statements {
  /** Ends each text. Under a new text, a statement is prepared anew. */
  edition = ''
  readonly #known = new Map<string, Known>()
  #settingsVary = false

  /** Once an app has set such a setting, as for a schema per tenant, one text may mean several things. None is prepared. */
  mayVary(text: string, parameters: readonly Parameter[]): boolean {
    const [found] = (!this.#settingsVary && SETS_ONE.exec(text)) || []
    if (found) this.#settingsVary = !found.endsWith('$') || parameters.some(({ text }) => NAMES_ONE.test(text ?? ''))
    return this.#settingsVary
  }

  renew(): void {
    this.edition = `\n--${Number(this.edition.slice(3)) + 1}`
    this.#known.clear()
  }

  /** Counts a run. A read that finds its statement outdated can be repeated, unless that has failed its transaction. */
  mayPrepare(text: string, parameters: readonly Parameter[], isAlone: boolean): boolean {
    if (text.length > MAX_LENGTH) return false
    const now = performance.now()
    let known = this.#known.get(text)
    if (!known) {
      if (this.#known.size === MAX_KNOWN) this.#known.clear()
      known = { hasRelativeTime: RELATIVE_TIME.test(text), since: now, runs: 0, types: undefined, parameterTypes: [] }
      this.#known.set(text, known)
    } else if (now - known.since >= WINDOW_MS) {
      known.since = now
      known.runs = 0
      return false
    }
    const { hasRelativeTime, parameterTypes } = known
    if (hasRelativeTime || !parameters.every(({ text }, index) => isPlain(parameterTypes[index], text))) return false
    return ++known.runs > BUSY || (isAlone && text.startsWith('select'))
  }

  /** Notes how the server described a statement that has run. */
  saw({ name, string, types, columns }: postgres.Statement): void {
    const known = this.#known.get(string)
    if (!known || (name !== '' && known.types !== undefined)) return
    const current = `${types} ${columns?.map(({ type }) => type)}`
    known.types ??= current
    known.parameterTypes = [...types]
    if (known.types !== current) this.renew()
  }
}
