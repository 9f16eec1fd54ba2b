import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { type AddressInfo, connect, createServer } from 'node:net'
import { dirname } from 'node:path'

/** Where `dev` tells other commands in this project how to reach it. */
const CONTROL_FILE = 'node_modules/.cache/kilonova/dev.json'

/** Lets other commands borrow the embedded database. `pause` is in force for as long as their connection is open. */
export async function acceptPauses(pause: () => Promise<() => void>): Promise<() => void> {
  const token = randomUUID()
  const server = createServer((socket) => {
    socket.on('error', () => {})
    socket.once('data', async (data) => {
      if (String(data) !== token) return void socket.destroy()
      const closed = once(socket, 'close').catch(() => {})
      const resume = await pause()
      socket.write('paused')
      await closed
      resume()
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  mkdirSync(dirname(CONTROL_FILE), { recursive: true })
  writeFileSync(
    CONTROL_FILE,
    JSON.stringify({ pid: process.pid, port: (server.address() as AddressInfo).port, token }),
    { mode: 0o600 },
  )
  return () => rmSync(CONTROL_FILE, { force: true })
}

/** Asks a running `dev` to stop its app until this process ends. Resolves to whether there was one. */
export async function pauseDevServer(): Promise<boolean> {
  try {
    const { pid, port, token } = JSON.parse(readFileSync(CONTROL_FILE, 'utf8'))
    process.kill(pid, 0) // Throws if that dev was killed, in which case its port may be someone else's now.
    const socket = connect(port, '127.0.0.1')
    socket.write(token)
    return await new Promise((resolve) =>
      socket
        .once('data', () => resolve(true))
        .on('error', () => resolve(false))
        .once('close', () => resolve(false)),
    )
  } catch {
    return false
  }
}
