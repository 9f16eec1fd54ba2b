import assert from 'node:assert/strict'
import { answerOf, assertSame } from '../lib/agree.js'
import { withContenders } from '../lib/contender.js'
import { withDatabase } from '../lib/database.js'
import { interleave } from '../lib/rounds.js'
import { WRITERS } from './data.js'

/** Rows a second, for one request that inserts 100,000 of them atomically. */
export const bulk = ({ rounds, scale }) =>
  withDatabase(1, (database) =>
    withContenders(WRITERS, { SCALE: scale, DATABASE_URL: database.url }, async (servers) => {
      async function insert(name) {
        await database.reset()
        const began = performance.now()
        const answer = await answerOf(servers.get(name).url, { path: '/bulk', method: 'POST' })
        const seconds = (performance.now() - began) / 1000
        assert.equal(await database.drafts(), 100_000 * scale)
        return { answer, perSecond: (100_000 * scale) / seconds }
      }
      const answers = []
      for (const name of servers.keys()) answers.push([name, (await insert(name)).answer])
      assertSame(answers)
      return interleave([...servers.keys()], rounds, async (name) => ({ perSecond: (await insert(name)).perSecond }))
    }),
  )
