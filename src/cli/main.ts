import { existsSync, readFileSync, realpathSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { inspect } from 'node:util'
import { KilonovaError } from '../base/error.ts'
import { PACKAGE_ROOT } from '../base/project/assets.ts'
import { check, pull } from './adopt.ts'
import { audit } from './audit/audit.ts'
import { auditDeps } from './audit/deps.ts'
import { type Command, helpFor, parseInput, suggestion, table, UsageError } from './command.ts'
import { consoleCommand } from './console.ts'
import * as db from './db.ts'
import { dev } from './dev/dev.ts'
import * as gen from './gen/gen.ts'
import { config, openapi, plugins, routes } from './inspect.ts'
import * as jobs from './jobs.ts'
import { newApp } from './new.ts'
import { rotateKeys } from './rotate-keys.ts'
import { start } from './start.ts'
import { work } from './work.ts'

const COMMANDS: readonly Command[] = [
  ...[newApp, dev, start, work, consoleCommand],
  ...[routes, plugins, config, openapi],
  ...[audit, auditDeps],
  ...[db.generate, db.migrate, db.rollback, db.status, check, pull, rotateKeys],
  ...[jobs.list, jobs.retry, jobs.cancel],
  ...[gen.controller, gen.resource, gen.auth],
]

function overview(commands: readonly Command[]): string {
  const rows = commands.map(({ name, args, about }) => [`${name} ${args ?? ''}`, about])
  return `Usage: kilonova <command> [options]\n\n${table(rows, '  ')}\n\nEach command has --help.`
}

async function dispatch(argv: readonly string[]): Promise<number | 'running'> {
  const wantsHelp = argv[0] === 'help' || argv.includes('--help') || argv.includes('-h')
  const words = argv.filter((word, index) => word !== '--help' && word !== '-h' && (index > 0 || word !== 'help'))
  const [first, second] = words
  if (first === '--version' || first === '-v')
    return print(JSON.parse(readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8')).version)
  if (first === undefined) return print(overview(COMMANDS))

  const command =
    COMMANDS.find(({ name }) => name === `${first} ${second}`) ?? COMMANDS.find(({ name }) => name === first)
  if (!command) {
    const family = COMMANDS.filter(({ name }) => name.startsWith(`${first} `))
    if (family.length > 0 && second === undefined) return print(overview(family), wantsHelp ? 0 : 2)
    const names = COMMANDS.map(({ name }) => name)
    const typed = family.length > 0 ? `${first} ${second}` : first
    throw new UsageError(
      `There is no command "${typed}".${suggestion(`${first} ${second}`, names) || suggestion(typed, names)} See: kilonova --help`,
    )
  }
  if (wantsHelp) return print(helpFor(command))
  const code = await command.run(parseInput(command, words.slice(command.name.split(' ').length)))
  return code ?? (command.keepsRunning ? 'running' : 0)
}

function print(text: string, code = 0): number {
  console.log(text)
  return code
}

/** The app's classes belong to the copy that it has installed, so that copy runs the command. */
function localCopy(): string | undefined {
  const local = resolve('node_modules/kilonova')
  return existsSync(join(local, 'dist/cli/main.js')) && realpathSync(local) !== realpathSync(PACKAGE_ROOT)
    ? join(local, 'dist/cli/main.js')
    : undefined
}

export async function main(argv: readonly string[]): Promise<void> {
  const local = argv[0] === 'new' ? undefined : localCopy()
  if (local) return (await import(pathToFileURL(local).href)).main(argv)
  const code = await dispatch(argv).catch((error) => {
    console.error(error instanceof UsageError || error instanceof KilonovaError ? error.message : inspect(error))
    return error instanceof UsageError ? 2 : 1
  })
  if (code === 'running') return
  // The app's own timers must not keep the command alive, but what it printed has to get out first.
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write('', resolve))),
  )
  process.exit(code)
}
