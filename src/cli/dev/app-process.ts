// The process in which `dev` runs the app. It reports its port and the files that it imports and writes, or the
// error that kept it from starting.
import { register } from 'node:module'
import { fileURLToPath } from 'node:url'
import { inspect } from 'node:util'
import { MessageChannel } from 'node:worker_threads'
import { migrator } from '../../data/index.ts'
import { Repo } from '../../data/repo/repo.ts'
import { enterEnvironment, loadApp, migrationsBeside } from '../project.ts'
import { reportWrites } from './own-writes.ts'

const file = process.argv[2] ?? ''
reportWrites((wrote) => process.connected && wrote.startsWith(process.cwd()) && process.send?.({ wrote }))
const { port1: imports, port2: data } = new MessageChannel()
const ownCode = new URL('../..', import.meta.url).href
imports.on('message', (url: string) => {
  if (process.connected && !url.startsWith(ownCode)) process.send?.({ imported: fileURLToPath(url) })
})
imports.unref()
register('./import-hook.js', import.meta.url, { data, transferList: [data] })
try {
  enterEnvironment('development')
  const { app } = await loadApp(file)
  process.once('disconnect', () => app.close().finally(() => process.exit()))
  const { port } = await app.listen({ port: 0 })
  process.send?.({ port })
  const { repo } = app.options
  // An app need not have a migrations folder, and its first query will report a database that is down.
  const all =
    repo instanceof Repo
      ? await migrator(repo, migrationsBeside(file))
          .status()
          .catch(() => [])
      : []
  const pending = all.filter(({ state }) => state === 'pending').length
  if (pending > 0) app.log.warn(`${pending} migration(s) are pending. Run: kilonova db migrate`)
} catch (error) {
  console.error(inspect(error))
  process.exit(1)
}
