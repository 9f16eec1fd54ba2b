import { inspect } from 'node:util'
import { KilonovaError } from './error.ts'
import { toJson } from './json.ts'
import { merged } from './merged.ts'

type Fields = Record<string, unknown>

interface LogMethod {
  (message: string): void
  (fields: object, message?: string): void
}

/** The part of pino's interface that Kilonova uses, so a pino logger fits as it is. */
export interface Logger {
  debug: LogMethod
  info: LogMethod
  warn: LogMethod
  error: LogMethod
  child(fields: Fields): Logger
}

export interface LoggerOptions {
  /** The least severe level that is written. Default `info`. */
  level?: 'debug' | 'info' | 'warn' | 'error' | 'silent' | undefined
  /** One JSON object a line (the default), or text for people. */
  format?: 'json' | 'pretty' | undefined
  /** Receives each line. Default: standard output. */
  write?: ((line: string) => void) | undefined
}

const SEVERITY = { debug: 20, info: 30, warn: 40, error: 50, silent: Number.POSITIVE_INFINITY }
type Level = Exclude<keyof typeof SEVERITY, 'silent'>

interface Output {
  least: number
  format(level: Level, fields: Fields, message: string): string
  write(line: string): void
}

class LineLogger implements Logger {
  readonly #output: Output
  readonly #fields: Fields

  constructor(output: Output, fields: Fields) {
    this.#output = output
    this.#fields = fields
  }

  debug(first: object | string, message?: string): void {
    this.#log('debug', first, message)
  }

  info(first: object | string, message?: string): void {
    this.#log('info', first, message)
  }

  warn(first: object | string, message?: string): void {
    this.#log('warn', first, message)
  }

  error(first: object | string, message?: string): void {
    this.#log('error', first, message)
  }

  child(fields: Fields): Logger {
    return new LineLogger(this.#output, merged(this.#fields, fields))
  }

  #log(level: Level, first: object | string, message = ''): void {
    if (SEVERITY[level] < this.#output.least) return
    const given = first instanceof Error ? { err: first } : typeof first === 'string' ? {} : first
    const text = typeof first === 'string' ? first : String(message)
    this.#output.write(this.#output.format(level, merged(this.#fields, given), text))
  }
}

function describeError(error: Error, depth = 0): Fields {
  const { cause } = error
  return {
    type: error.name,
    message: error.message,
    code: 'code' in error ? error.code : undefined,
    stack: error.stack,
    cause: cause instanceof Error && depth < 4 ? describeError(cause, depth + 1) : undefined,
  }
}

function jsonLine(level: Level, fields: Fields, msg: string): string {
  for (const name in fields) if (fields[name] instanceof Error) fields[name] = describeError(fields[name])
  const own = { level: SEVERITY[level], time: Date.now(), msg }
  try {
    // `own` comes first to lead the line, and last so that no field can forge it.
    return `${toJson(Object.assign(merged(own, fields), own))}\n`
  } catch {
    return `${toJson({ ...own, fields: inspect(fields) })}\n`
  }
}

/** Control characters could forge a line or drive the terminal. */
function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`)
}

function prettyLine(level: Level, fields: Fields, message: string): string {
  let line = `${new Date().toTimeString().slice(0, 8)} ${level.toUpperCase().padEnd(5)} ${printable(message)}`
  let stacks = ''
  for (const [name, value] of Object.entries(fields)) {
    if (value instanceof Error) for (const part of inspect(value).split('\n')) stacks += `    ${printable(part)}\n`
    else if (value !== undefined)
      line += printable(` ${name}=${inspect(value, { breakLength: Infinity, compact: true })}`)
  }
  return `${line}\n${stacks}`
}

/** The small default logger. Its JSON lines have pino's shape: `level`, `time`, `msg`, `err`. */
export function createLogger({ level = 'info', format = 'json', write }: LoggerOptions = {}): Logger {
  if (!Object.hasOwn(SEVERITY, level)) {
    throw new KilonovaError('KN_BAD_OPTION', `The log level must be one of ${Object.keys(SEVERITY).join(', ')}.`)
  }
  return new LineLogger(
    {
      least: SEVERITY[level],
      format: format === 'json' ? jsonLine : prettyLine,
      write: write ?? ((line) => process.stdout.write(line)),
    },
    {},
  )
}
