import { spawn } from 'node:child_process'
import { once } from 'node:events'
import type { AddressInfo } from 'node:net'
import { delimiter, resolve } from 'node:path'
import { messageOf } from '../../base/error.ts'
import { projectSettings } from '../../base/project/manifest.ts'
import { type Command, UsageError } from '../command.ts'
import { loadEnvFile } from '../env-file.ts'
import { APP_OPTION, appFile } from '../project.ts'
import { ADDRESS_OPTIONS, addressOf } from '../start.ts'
import { acceptPauses } from './control.ts'
import { Front } from './front.ts'
import { Runner } from './runner.ts'
import { type Change, watchProject } from './watch.ts'

/** Templates and public files are read anew on each request, so for those the browser's reload is enough. */
const isCode = (path: string) =>
  /(\.(m?[jt]sx?|json)|^\.env)$/.test(path) &&
  !/(^|[\\/])(public|assets)[\\/]/.test(path.split(/(?:^|[\\/])src[\\/]/)[0] ?? '')

/** What a page can be made of. A new image is in no page yet, and a log or a database never is. */
const showsInPage = ({ path, isNew }: Change) =>
  /\.(liquid|html?|css|md|m?js)$/i.test(path) ||
  (!isNew && /\.(png|jpe?g|gif|webp|avif|svg|ico|woff2?|[ot]tf|json|wasm)$/i.test(path))

function startWatchers(): () => void {
  const { watchers = [] } = projectSettings()
  if (!Array.isArray(watchers) || !watchers.every((watcher) => Array.isArray(watcher) && watcher.length > 0)) {
    throw new UsageError(
      'In package.json, kilonova.watchers is a list of commands, each a list: [["esbuild", "--watch"]].',
    )
  }
  const env = { ...process.env, PATH: `${resolve('node_modules/.bin')}${delimiter}${process.env.PATH}` }
  const children = watchers.map(([program = '', ...args]) =>
    // Their input stays open: several watchers take its end as the sign to stop.
    spawn(program, args, { env, stdio: ['pipe', 'inherit', 'inherit'] })
      .on('error', (error) => console.error(`The watcher ${program} could not start: ${error.message}`))
      .on('exit', (code) => code && console.error(`The watcher ${program} ended with ${code}.`)),
  )
  return () => {
    for (const child of children) child.kill()
  }
}

export const dev: Command = {
  name: 'dev',
  about: 'Run the app in development: restart on change, reload the browser, and run the watchers in package.json',
  keepsRunning: true,
  options: { ...ADDRESS_OPTIONS, ...APP_OPTION },
  async run(input) {
    const file = appFile(input)
    // Only the address is taken from .env here. The app reads the rest itself, anew at each restart.
    const inherited = { ...process.env }
    loadEnvFile(() => {})
    const { port, host } = addressOf(input)
    for (const name of Object.keys(process.env)) if (!(name in inherited)) delete process.env[name]

    const front = new Front(() => runner.status)
    await once(front.server.listen(port, host), 'listening').catch((error) => {
      throw new UsageError(`Cannot listen on ${host}:${port}: ${messageOf(error)}. Choose another port with --port.`)
    })
    const url = `http://${host.includes(':') ? `[${host}]` : host}:${(front.server.address() as AddressInfo).port}`
    const stopWatchers = startWatchers()
    const runner: Runner = new Runner(file, (status) => {
      console.log(
        'port' in status ? `Listening on ${url}` : `The app is not running; see ${url}. Waiting for a change.`,
      )
      front.reloadBrowsers()
    })
    const stopAcceptingPauses = await acceptPauses(() => runner.pause())
    await watchProject(runner.imported, (changes) => {
      const edits = changes.filter(({ path }) => !runner.hasWritten(path))
      const code = edits.find(({ path }) => isCode(path))?.path
      if (code === undefined) return void (edits.some(showsInPage) && front.reloadBrowsers())
      console.log(`${code} changed. Restarting.`)
      void runner.restart()
    })

    async function stop(): Promise<void> {
      stopWatchers()
      stopAcceptingPauses()
      await runner.pause()
      process.exit()
    }
    process.on('SIGINT', stop).on('SIGTERM', stop)
  },
}
