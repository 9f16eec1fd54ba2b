import cluster from 'node:cluster'
import { existsSync } from 'node:fs'
import { dirname, relative } from 'node:path'
import type { Application } from '../app/app.ts'
import { runWorkers, supervise } from '../app/workers.ts'
import { codeOf } from '../base/error.ts'
import { wholeNumber } from '../base/options.ts'
import { migrator } from '../data/migration/migrator.ts'
import { Repo } from '../data/repo/repo.ts'
import { type Command, type Input, toNumber, UsageError } from './command.ts'
import { hardenedLaunch } from './hardened.ts'
import { APP_OPTION, appFile, loadApp, migrationsBeside } from './project.ts'

export const ADDRESS_OPTIONS = {
  port: { value: 'n', about: 'Default: PORT, else 8080' },
  host: { value: 'address', about: 'Default: HOST, else 127.0.0.1' },
}

export function addressOf(input: Input): { port: number; host: string } {
  return {
    port: toNumber('The port', input.text('port') ?? (process.env.PORT || '8080'), 65_535),
    host: input.text('host') ?? (process.env.HOST || '127.0.0.1'),
  }
}

export const WORKER_OPTIONS = {
  workers: { value: 'n', about: 'Processes to run (default: 1)' },
  hardened: { about: "Add Node.js's permission model and the outbound allowlist, and forbid code from strings" },
}

export const workerCount = (input: Input): number =>
  wholeNumber('--workers', toNumber('--workers', input.text('workers') ?? '1'))

/** With --hardened, the first process keeps its rights, to start the workers, and loads none of the app's code. */
export function superviseHardened(input: Input, file: string, readable: readonly string[]): boolean {
  if (!input.flag('hardened') || !cluster.isPrimary) return false
  if (/\.m?ts$/.test(file))
    throw new UsageError(
      '--hardened runs the built app, since compiling TypeScript needs a subprocess. Build it first.',
    )
  const { execArgv, env } = hardenedLaunch([dirname(file), ...readable])
  cluster.setupPrimary({ execArgv })
  supervise(cluster, workerCount(input), env)
  return true
}

async function warnOfPending({ options: { repo }, log }: Application, folder: string): Promise<void> {
  if (!(repo instanceof Repo) || !existsSync(folder)) return
  try {
    const all = await migrator(repo, folder).status()
    const pending = all.flatMap(({ version, name, state }) => (state === 'pending' ? `${version}_${name}` : []))
    if (pending.length > 0) log.warn({ pending }, 'Some migrations have not run. Run: kilonova db migrate')
  } catch (err) {
    if (codeOf(err) !== 'KN_CLOSED') log.warn({ err }, 'Could not tell whether all migrations have run')
  }
}

export const start: Command = {
  name: 'start',
  about: 'Run the app in production, from dist/ if it has been built',
  keepsRunning: true,
  options: {
    ...ADDRESS_OPTIONS,
    ...WORKER_OPTIONS,
    'tls-cert': { value: 'file', about: 'Also serve HTTPS, with this certificate chain' },
    'tls-key': { value: 'file', about: 'Its private key' },
    'tls-port': { value: 'n', about: 'Default: 8443' },
    ...APP_OPTION,
  },
  async run(input) {
    process.env.NODE_ENV ||= 'production'
    const [file, address, certFile, keyFile] = [
      appFile(input, 'build'),
      addressOf(input),
      input.text('tls-cert'),
      input.text('tls-key'),
    ]
    if (!certFile !== !keyFile) throw new UsageError('--tls-cert and --tls-key go together.')
    const tlsPort = toNumber('--tls-port', input.text('tls-port') ?? '8443', 65_535)
    if (superviseHardened(input, file, certFile && keyFile ? [certFile, keyFile] : [])) return
    await runWorkers(workerCount(input), async () => {
      const { app } = await loadApp(file)
      const servers = [await app.listen(address)]
      if (certFile && keyFile) servers.push(await app.listen({ ...address, port: tlsPort, tls: { certFile, keyFile } }))
      for (const { url } of servers) app.log.info({ app: relative('', file) }, `Listening on ${url}`)
      // Not awaited: an app starts while its database is away.
      if ((cluster.worker?.id ?? 1) === 1) void warnOfPending(app, migrationsBeside(file))
    })
  },
}
