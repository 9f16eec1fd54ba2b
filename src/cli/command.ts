import { parseArgs } from 'node:util'

/** A mistake in how the command was called or in the project around it. It is printed without a stack. */
export class UsageError extends Error {}

interface Option {
  about: string
  /** The name of its value, if it takes one. */
  value?: string
}

/** What was typed after a command's name. */
export interface Input {
  readonly args: readonly string[]
  flag(name: string): boolean
  text(name: string): string | undefined
  list(name: string): string[]
}

export interface Command {
  /** Such as `db rollback`. */
  name: string
  /** Such as `<name> [fields…]`: angle brackets are required, and an ellipsis takes any number. */
  args?: string
  about: string
  details?: string
  options?: Readonly<Record<string, Option>>
  /** The process goes on after `run` has resolved. */
  keepsRunning?: boolean
  /** Resolves to the exit code, or to nothing for 0. */
  run(input: Input): Promise<number | void>
}

/** What is shown may come from a hostile package, and must not drive the terminal. */
const printable = (text: string) => text.replace(/\p{Cc}/gu, '?')

/** Prints a heading and its lines, if there are any. */
export function section(title: string, lines: readonly string[]): void {
  if (lines.length > 0) console.log(`\n${title}:\n${lines.map((line) => `  ${printable(line)}`).join('\n')}`)
}

export function table(rows: readonly (readonly string[])[], indent = ''): string {
  const widths = (rows[0] ?? []).map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0)))
  return rows
    .map((row) =>
      (indent + row.map((cell, column) => printable(cell).padEnd(widths[column] ?? 0)).join('  ')).trimEnd(),
    )
    .join('\n')
}

export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, null, 2))
}

export function helpFor({ name, args, about, details, options = {} }: Command): string {
  const rows = Object.entries({ ...options, help: { about: 'Show this help' } as Option }).map(([flag, option]) => [
    `--${flag}${option.value ? ` <${option.value}>` : ''}`,
    option.about,
  ])
  return [
    `Usage: kilonova ${name}${args ? ` ${args}` : ''} [options]`,
    about,
    details,
    `Options:\n${table(rows, '  ')}`,
  ]
    .filter(Boolean)
    .join('\n\n')
}

function editDistance(a: string, b: string): number {
  let previous = Array.from({ length: b.length + 1 }, (_, index) => index)
  for (const [row, letter] of [...a].entries()) {
    const current = [row + 1]
    for (const [column, other] of [...b].entries()) {
      current.push(
        Math.min(
          (current[column] ?? 0) + 1,
          (previous[column + 1] ?? 0) + 1,
          (previous[column] ?? 0) + Number(letter !== other),
        ),
      )
    }
    previous = current
  }
  return previous.at(-1) ?? 0
}

/** ` Did you mean "x"?`, or nothing if no name is close. */
export function suggestion(typed: string, names: readonly string[]): string {
  const distance = (name: string) =>
    name.split(' ').includes(typed) || name.startsWith(typed) ? 0.5 : editDistance(typed, name)
  const [best] = names.filter((name) => distance(name) <= 2).sort((a, b) => distance(a) - distance(b))
  return best === undefined ? '' : ` Did you mean "${best}"?`
}

export function parseInput(command: Command, argv: readonly string[]): Input {
  const known = command.options ?? {}
  const options = Object.fromEntries(
    Object.entries(known).map(([name, { value }]) => [name, { type: value ? 'string' : 'boolean' } as const]),
  )
  const { tokens, positionals } = parseArgs({ args: [...argv], options, strict: false, tokens: true })
  const given = tokens.filter((token) => token.kind === 'option')
  for (const { name, rawName, value } of given) {
    const option = Object.hasOwn(known, name) ? known[name] : undefined
    if (!option)
      throw new UsageError(
        `kilonova ${command.name} has no option ${rawName}.${suggestion(
          rawName,
          Object.keys(known).map((flag) => `--${flag}`),
        )}`,
      )
    if (option.value ? !value || value.startsWith('--') : value !== undefined)
      throw new UsageError(`${rawName} takes ${option.value ? `a value: <${option.value}>` : 'no value'}.`)
  }
  const expected = command.args?.split(' ') ?? []
  const isTooMany = positionals.length > expected.length && !command.args?.includes('…')
  if (isTooMany || positionals.length < expected.filter((arg) => arg.startsWith('<')).length) {
    throw new UsageError(`Usage: kilonova ${command.name} ${command.args ?? ''}`.trimEnd())
  }
  const list = (name: string) => given.filter((token) => token.name === name).map(({ value }) => value ?? '')
  return { args: positionals, list, text: (name) => list(name).at(-1), flag: (name) => list(name).length > 0 }
}

export function toNumber(name: string, text: string, max = Number.MAX_SAFE_INTEGER): number {
  if (/^\d+$/.test(text) && Number(text) <= max) return Number(text)
  throw new UsageError(
    `${name} must be a whole number${max < Number.MAX_SAFE_INTEGER ? ` up to ${max}` : ''}, not "${text}".`,
  )
}
