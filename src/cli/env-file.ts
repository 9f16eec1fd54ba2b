// Reads `.env`. Node.js's own reader loses the line after one that it cannot read, and cuts a password at its "#".
import { existsSync, readFileSync, statSync } from 'node:fs'
import { decoderFor, readMark } from '../http/bodies/charset.ts'
import { UsageError } from './command.ts'

function decode(bytes: Buffer): string {
  const mark = readMark(bytes)
  try {
    const text = decoderFor(mark?.charset ?? 'utf-8', '.env')(mark?.rest ?? bytes)
    if (!text.includes('\0')) return text
  } catch {
    // It is refused below.
  }
  throw new UsageError('.env is not valid UTF-8. Save it again in that encoding.')
}

const ASSIGNMENT = /^[^\S\n]*(?:export[ \t]+)?([^\s=#]+)[^\S\n]*=/
const REST_OF_LINE = '[^\\S\\n]*(?:#[^\\n]*)?(?=\\n|$)'
/** In double quotes a backslash may escape one, or just end a Windows path, so both readings are tried. */
const QUOTED = [`"((?:[^"\\\\]|\\\\.)*)"`, `"([^"]*)"`, `'([^']*)'`, '`([^`]*)`'].map(
  (pattern) => new RegExp(`^[^\\S\\n]*${pattern}${REST_OF_LINE}`, 's'),
)

/** The value at the start of `text`, and how much of the text it takes. `undefined` if its quotes do not close. */
function readValue(text: string): { value: string; length: number } | undefined {
  const line = text.split('\n', 1)[0] ?? ''
  const quote = /^\s*(["'`])/.exec(line)?.[1]
  // As in a shell, a "#" starts a comment only after white space.
  if (!quote) return { value: line.replace(/\s#.*/s, '').trim(), length: line.length }
  for (const pattern of QUOTED) {
    const [whole, inner = ''] = pattern.exec(text) ?? []
    if (whole === undefined) continue
    return { value: quote === '"' ? inner.replaceAll('\\n', '\n').replaceAll('\\"', '"') : inner, length: whole.length }
  }
  return undefined
}

/** Messages give a line's number and never its text, which may be a secret. */
function parse(text: string, warn: (problem: string) => void): Map<string, string> {
  const found = new Map<string, string>()
  for (let at = 0; at < text.length; at++) {
    const rest = text.slice(at)
    const place = `.env, line ${text.slice(0, at).split('\n').length}`
    const [start, name = ''] = ASSIGNMENT.exec(rest) ?? []
    if (start === undefined) {
      const line = rest.split('\n', 1)[0] ?? ''
      if (!/^\s*(#|$)/.test(line)) warn(`${place}, is not of the form NAME=value, and was left out.`)
      at += line.length
      continue
    }
    const read = readValue(rest.slice(start.length))
    if (!read)
      throw new UsageError(
        `${place}: the quotes round the value of ${name} do not close at the end of a line. Close them, or put the whole value in another kind of quotes.`,
      )
    found.set(name, read.value)
    at += start.length + read.length
  }
  return found
}

/** Sets the variables in `.env` that are not set. */
export function loadEnvFile(warn: (problem: string) => void = console.error): void {
  if (!existsSync('.env') || statSync('.env').isDirectory()) return
  const text = decode(readFileSync('.env')).replace(/\r\n?/g, '\n')
  for (const [name, value] of parse(text, warn)) process.env[name] ??= value
}
