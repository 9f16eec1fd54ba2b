import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { host } from './workload.js'

async function freePort() {
  const server = createServer().listen(0, host)
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

const BUN = join(import.meta.dirname, '../node_modules/@oven/bun-linux-x64/bin/bun')

/** Starts `line`, such as `data/fastify postgres-js` or `bun:json/elysia`, on the first core. */
export async function start(line, env) {
  const [file, ...args] = line.replace('bun:', '').split(' ')
  const port = await freePort()
  const profile = process.env.PROFILE_DIR
    ? [
        '--cpu-prof',
        `--cpu-prof-dir=${process.env.PROFILE_DIR}`,
        `--cpu-prof-name=${line.replace(/\W/g, '-')}.cpuprofile`,
      ]
    : []
  const runtime = line.startsWith('bun:')
    ? [BUN, '--preload']
    : [process.execPath, ...profile, '--expose-gc', '--import']
  const files = [join(import.meta.dirname, 'probe.js'), join(import.meta.dirname, `../contenders/${file}.js`)]
  const began = performance.now()
  const child = spawn('taskset', ['-c', '0', ...runtime, ...files, ...args], {
    env: { ...process.env, NODE_ENV: 'production', PORT: port, ...env },
    stdio: ['ignore', 'ignore', 2, 'ipc'],
  })
  const exited = once(child, 'exit')
  const message = async () =>
    (await Promise.race([once(child, 'message'), exited.then(() => Promise.reject(new Error(`${line} ended.`)))]))[0]
  await message()
  return {
    port,
    url: `http://${host}:${port}`,
    startMs: performance.now() - began,
    /** After a full collection. */
    async memory() {
      child.send('memory')
      for (;;) {
        const answer = await message()
        if (answer.rss) return answer
      }
    },
    stop() {
      if (child.connected) child.disconnect()
      return exited
    },
  }
}

/** Runs `work` with each contender started, by name. A contender is a line, or a line with variables of its own. */
export async function withContenders(contenders, env, work) {
  const servers = new Map()
  try {
    for (const [name, contender] of Object.entries(contenders)) {
      const [line, own] = [contender].flat()
      servers.set(name, await start(line, { ...env, ...own }))
    }
    return await work(servers)
  } finally {
    await Promise.all([...servers.values()].map((server) => server.stop()))
  }
}
