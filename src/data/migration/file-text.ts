// The text of a migration file.
import { literal } from '../sql/sql.ts'
import type { Line } from './rehearse.ts'

const QUOTED = /"[^"]*"|\bE'(?:[^'\\]|\\.|'')*'|'((?:[^']|'')*)'/gs

/** A backslash in a plain string is an escape on a server with `standard_conforming_strings = off`. */
export const escaped = (statement: string): string =>
  statement.replace(QUOTED, (whole, text?: string) =>
    text?.includes('\\') ? literal(text.replaceAll("''", "'")) : whole,
  )

/** A string in TypeScript. */
export const stringText = (text: string): string =>
  `'${JSON.stringify(text)
    .slice(1, -1)
    .replace(/\\.|'/g, (found) => (found === '\\"' ? '"' : found === "'" ? "\\'" : found))}'`

/** A fragment in TypeScript. */
export const sqlText = (text: string): string => `sql\`${text.replace(/[\\`]|\$\{/g, '\\$&').replaceAll('\r', '\\r')}\``

/** One item of the file's list. Its lines are indented, except inside quotation marks, which that would change. */
function listItem({ statement, warning }: Line): string {
  const indented = statement.replace(/'[^']*'|"[^"]*"|(\$\w*\$).*?\1|\n/gs, (match) =>
    match === '\n' ? '\n    ' : match,
  )
  return `${warning ? `    // ${warning}\n` : ''}    ${sqlText(indented)},\n`
}

interface Contents {
  readonly up: readonly Line[]
  readonly down?: readonly Line[]
  readonly keep: readonly string[]
  readonly baseline?: readonly string[]
}

export function fileText({ up, down, keep, baseline }: Contents): string {
  const names = (items: readonly string[]) => `[\n${items.map((name) => `    ${stringText(name)},\n`).join('')}  ]`
  const steps = (lines: readonly Line[]) => `[\n${lines.map(listItem).join('')}  ]`
  const parts = [
    `format: ${baseline ? 2 : 1}`,
    baseline && `// A database that has all of these is only recorded as migrated.\n  baseline: ${names(baseline)}`,
    keep.length > 0 && `// No schema describes these, and they stay as they are.\n  keep: ${names(keep)}`,
    `up: ${steps(up)}`,
    down && `down: ${steps(down)}`,
  ]
  const body = parts.map((part) => (part ? `  ${part},\n` : '')).join('')
  return `import { type Migration, sql } from 'kilonova/data'\n\nexport default {\n${body}} satisfies Migration\n`
}
