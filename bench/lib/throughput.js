import { setTimeout as sleep } from 'node:timers/promises'
import { answerOf, assertSame } from './agree.js'
import { withContenders } from './contender.js'
import { interleave } from './rounds.js'
import { wrk } from './wrk.js'

const CONNECTIONS = 50
/** The compiler shares the one core with the server, and takes about this long to settle. */
const WARM_UP_SECONDS = 8

/**
 * `request` gives one request, or a list that is sent in turn. `grows` says that --scale multiplies routes or rows;
 * otherwise it multiplies connections. `compared` picks the part of an answer on which all must agree.
 */
export function throughput(scenario, { rounds, seconds, scale }, database) {
  const { contenders, request = () => ({}), grows = false, compared = (answer) => answer } = scenario
  const connections = grows ? CONNECTIONS : CONNECTIONS * scale
  return withContenders(contenders, { SCALE: scale, DATABASE_URL: database?.url }, async (servers) => {
    const [requests, answers] = [new Map(), []]
    const sample = (name) => answerOf(servers.get(name).url, requests.get(name)[0])
    for (const [name, { url }] of servers) {
      requests.set(name, [await request(url, scale)].flat())
      await database?.reset()
      answers.push([name, compared(await sample(name))])
    }
    assertSame(answers)
    async function load(name, seconds) {
      await database?.reset()
      const { perSecond, p99Ms, stolenPercent } = await wrk(servers.get(name).url, requests.get(name), {
        seconds,
        connections,
      })
      // It has the core to itself until it has worked off what the load left queued.
      await sample(name)
      await sleep(50)
      return { perSecond, p99Ms, stolenPercent }
    }
    for (const name of servers.keys()) await load(name, WARM_UP_SECONDS)
    const rows = await interleave([...servers.keys()], rounds, (name) => load(name, seconds))
    for (const row of rows) row.residentMiB = (await servers.get(row.name).memory()).rss / 2 ** 20
    return rows
  })
}
