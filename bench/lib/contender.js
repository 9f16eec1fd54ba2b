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

/** Starts `line`, such as `data/fastify prepared`, on the first core. */
export async function start(line, env) {
  const [file, ...args] = line.split(' ')
  const port = await freePort()
  const profile = process.env.PROFILE_DIR
    ? [
        '--cpu-prof',
        `--cpu-prof-dir=${process.env.PROFILE_DIR}`,
        `--cpu-prof-name=${line.replace(/\W/g, '-')}.cpuprofile`,
      ]
    : []
  const node = [process.execPath, ...profile, '--expose-gc', '--import', join(import.meta.dirname, 'probe.js')]
  const began = performance.now()
  const child = spawn('taskset', ['-c', '0', ...node, join(import.meta.dirname, `../contenders/${file}.js`), ...args], {
    env: { ...process.env, NODE_ENV: 'production', PORT: port, ...env },
    stdio: ['ignore', 2, 2, 'ipc'],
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
    memory: () => child.send('memory') && message(),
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
