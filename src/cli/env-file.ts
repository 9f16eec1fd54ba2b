import { existsSync, readFileSync } from 'node:fs'
import { parseEnv } from 'node:util'
import { UsageError } from './command.ts'

function decode(bytes: Buffer): string {
  try {
    return new TextDecoder(bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf-16le' : 'utf-8', { fatal: true }).decode(bytes)
  } catch {
    throw new UsageError('.env is not valid UTF-8. Save it again in that encoding.')
  }
}

/** Sets the variables in `.env` that are not set. Node.js alone would lose the one after a byte-order mark or a line of spaces. */
export function loadEnvFile(): void {
  if (!existsSync('.env')) return
  const text = decode(readFileSync('.env'))
    .replace(/\r\n?/g, '\n')
    .replace(/^[ \t]+$/gm, '')
  for (const [name, value] of Object.entries(parseEnv(text))) process.env[name] ??= value
}
