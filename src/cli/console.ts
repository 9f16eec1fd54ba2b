import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { type REPLServer, start } from 'node:repl'
import { PassThrough } from 'node:stream'
import * as data from '../data/index.ts'
import type { Command } from './command.ts'
import { withRepo } from './db.ts'
import { APP_OPTION, schemasBeside } from './project.ts'

/** Left to itself, the REPL would start all piped lines at once, and leave at their end with queries still running. */
async function feed(repl: REPLServer, lines: PassThrough): Promise<void> {
  const exited = once(repl, 'exit')
  for await (const line of createInterface({ input: process.stdin })) {
    // It asks for a prompt when it has finished with a line, whether that worked or threw.
    const finished = new Promise((displayPrompt) => Object.assign(repl, { displayPrompt }))
    lines.write(`${line}\n`)
    await Promise.race([finished, exited])
  }
}

export const consoleCommand: Command = {
  name: 'console',
  about: "Open a REPL with the app's repo and schemas, and all of kilonova/data",
  options: APP_OPTION,
  run: (input) =>
    withRepo(input, async (repo, file, { app }) => {
      const schemas = await schemasBeside(file)
      console.error(
        `${app.settings.name} in ${app.environment}. In scope: ${['app', 'repo', ...Object.keys(schemas)].join(', ')}, and kilonova/data.`,
      )
      const isPiped = !process.stdin.isTTY
      const lines = new PassThrough()
      const repl = start({
        prompt: isPiped ? '' : 'kilonova> ',
        input: isPiped ? lines : process.stdin,
        output: process.stdout,
        useGlobal: true,
      })
      Object.assign(repl.context, data, schemas, { app, repo })
      await (isPiped ? feed(repl, lines) : once(repl, 'exit'))
    }),
}
