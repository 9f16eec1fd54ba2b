import { withContenders } from '../lib/contender.js'
import { withEmptyDatabase } from '../lib/database.js'
import { interleave } from '../lib/rounds.js'

const CONTENDERS = {
  Kilonova: 'jobs/kilonova',
  'graphile-worker': 'jobs/graphile',
  'pg-boss': 'jobs/pg-boss',
  'Kilonova, defaults': 'jobs/kilonova defaults',
}

/** Gives each contender a database of its own. */
function withDatabases(lines, work, made = {}) {
  const [[name, line] = [], ...rest] = lines
  if (!name) return work(made)
  return withEmptyDatabase((url) => withDatabases(rest, work, { ...made, [name]: [line, { DATABASE_URL: url }] }))
}

const queueing =
  (hasBacklog) =>
  ({ rounds, scale }) =>
    withDatabases(Object.entries(CONTENDERS), (contenders) =>
      withContenders(contenders, { SCALE: scale }, async (servers) => {
        const ask = async (name, path = '/') => (await fetch(servers.get(name).url + path)).json()
        for (const name of servers.keys()) {
          await ask(name)
          if (hasBacklog) await ask(name, '/backlog')
        }
        return interleave([...servers.keys()], rounds, ask)
      }),
    )

export const jobs = queueing(false)
/** With a million jobs for tomorrow in the table. */
export const backlog = queueing(true)
