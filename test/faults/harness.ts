import { Agent } from 'node:http'
import { listening, node } from '../support/process.ts'
import { send } from '../support/serve.ts'

export const runServer = (env, flags = []) => node([...flags, 'test/faults/server.js'], { env })
export const startServer = (env, flags) => listening(runServer(env, flags))

/** Eight keep-alive clients that ask until stopped, or 20,000 times in all. Each result is a status or an error's code. */
export function load(url, pathFor, method = 'GET') {
  const agent = new Agent({ keepAlive: true })
  const results = []
  let next = 0
  let running = true
  async function client() {
    while (running && next < 20_000) {
      const n = next++
      const result = await send(url, pathFor(n), { method, agent }).then(
        ({ status, text }) => ({ status, text }),
        ({ code }) => ({ status: code }),
      )
      results.push({ n, ...result })
      if (result.status === 'ECONNREFUSED') return
    }
  }
  const clients = Promise.all(Array.from({ length: 8 }, client))
  return {
    results,
    having: (status) => results.filter((result) => result.status === status),
    async stop() {
      running = false
      await clients
      agent.destroy()
    },
  }
}
