import assert from 'node:assert/strict'
import { once } from 'node:events'
import { connect } from 'node:net'
import { withContenders } from '../lib/contender.js'
import { interleave } from '../lib/rounds.js'
import { host, newPost, times } from '../lib/workload.js'

const CONTENDERS = { Kilonova: 'fanout/kilonova', ws: 'fanout/ws' }
const HANDSHAKE = `GET /ws HTTP/1.1\r\nHost: ${host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${Buffer.alloc(16).toString('base64')}\r\n\r\n`
const PONG = Buffer.from([0x8a, 0x80, 0, 0, 0, 0])

const message = Buffer.from(JSON.stringify(newPost(1)))
const FRAME = Buffer.concat([Buffer.from([0x81, 126, message.length >> 8, message.length & 255]), message])

/** Bare connections, so that the clients cost less than the server. Each checks every byte that it receives. */
async function audience(port, count, onMessage) {
  const buffer = Buffer.alloc(4096)
  function join() {
    let upgraded = false
    function callback(length) {
      if (!upgraded) {
        assert.match(buffer.toString('latin1', 0, length), /^HTTP\/1.1 101/)
        upgraded = socket.emit('upgraded')
        return
      }
      for (let at = 0; at < length; ) {
        const isPing = buffer[at] === 0x89
        if (isPing) socket.write(PONG)
        else onMessage(assert.equal(FRAME.compare(buffer, at, at + FRAME.length), 0))
        at += isPing ? 2 : FRAME.length
      }
    }
    const socket = connect({ port, host, onread: { buffer, callback } })
    socket.write(HANDSHAKE)
    return once(socket, 'upgraded').then(() => socket)
  }
  const sockets = []
  while (sockets.length < count) sockets.push(...(await Promise.all(times(100, join))))
  return () => {
    for (const socket of sockets) socket.resetAndDestroy()
  }
}

/** Broadcasts a second, each begun when the last has reached all 1,000 sockets. */
export const fanout = ({ rounds, seconds, scale }) =>
  withContenders(CONTENDERS, {}, async (servers) => {
    let [missing, onDelivered] = [0, undefined]
    const leaves = []
    for (const { port } of servers.values())
      leaves.push(await audience(port, 1000 * scale, () => --missing > 0 || onDelivered()))
    async function load(name) {
      const began = performance.now()
      let count = 0
      for (; performance.now() - began < seconds * 1000; count++) {
        missing = 1000 * scale
        const delivered = new Promise((resolve) => {
          onDelivered = resolve
        })
        await Promise.all([delivered, fetch(`${servers.get(name).url}/broadcast`, { method: 'POST' })])
      }
      return { perSecond: (count / (performance.now() - began)) * 1000 }
    }
    for (const name of servers.keys()) await load(name)
    return interleave([...servers.keys()], rounds, load).finally(() => leaves.map((leave) => leave()))
  })

/** What each of 10,000 idle sockets adds to the server's memory. */
export const idle = () =>
  withContenders(CONTENDERS, {}, async (servers) => {
    const rows = []
    for (const [name, server] of servers) {
      const before = await server.memory()
      const leave = await audience(server.port, 10_000, assert.fail)
      const after = await server.memory()
      leave()
      const each = (figure) => (after[figure] - before[figure]) / 10_000 / 1024
      rows.push({ name, residentKiB: each('rss'), heapKiB: each('heapUsed') })
    }
    return rows
  })
