import { start, withContenders } from '../lib/contender.js'
import { interleave } from '../lib/rounds.js'
import { wrk } from '../lib/wrk.js'
import { STACK_REQUEST, STACKS } from './http.js'

const MIB = 2 ** 20

/** From spawning the process until it listens. Neither data layer has connected by then. */
export function startup({ rounds }) {
  const contenders = {
    ...STACKS,
    'Kilonova with data': 'data/kilonova',
    'Fastify + Drizzle': 'data/fastify node-postgres',
  }
  return interleave(Object.keys(contenders), rounds, async (name) => {
    const server = await start(contenders[name], {
      DATABASE_URL: process.env.DATABASE_URL ?? 'postgres://127.0.0.1/unused',
    })
    const { rss } = await server.memory()
    await server.stop()
    return { startMs: server.startMs, residentMiB: rss / MIB }
  })
}

/** The `stack` app's memory on its way through a million requests, after the first 100,000. */
export const memory = () =>
  withContenders({ Kilonova: STACKS.Kilonova }, {}, async (servers) => {
    const [server] = servers.values()
    const rows = []
    let served = 0
    for (const mark of [100_000, 600_000, 1_100_000]) {
      while (served < mark) served += (await wrk(server.url, [STACK_REQUEST], { seconds: 1, connections: 50 })).requests
      const { heapUsed, rss } = await server.memory()
      rows.push({ name: `After ${served.toLocaleString('en')}`, heapMiB: heapUsed / MIB, residentMiB: rss / MIB })
    }
    return rows
  })
