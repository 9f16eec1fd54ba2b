import { once } from 'node:events'
import net, { type Socket } from 'node:net'
import tls from 'node:tls'
import type { Tls } from './url.ts'

// The driver gets its sockets from here, for TLS as libpq does it, and for cancel requests that PgBouncer survives.

export interface Address {
  readonly host: string
  readonly port: number
}

const SSL_REQUEST = Buffer.from([0, 0, 0, 8, 4, 210, 22, 47])
const CANCEL_CODE = 80877102

/** The driver tries again after this code, until its time to connect is up. */
const hungUp = () => Object.assign(new Error('The server closed the connection.'), { code: 'CONNECTION_CLOSED' })

const tooSlow = (ms: number) =>
  Object.assign(new Error(`No connection was made within ${ms} ms.`), { code: 'CONNECT_TIMEOUT' })

/** Waits for an event. The socket is destroyed if it fails or the signal comes first. */
async function until(socket: Socket, event: string, signal: AbortSignal): Promise<unknown[]> {
  const onEnd = () => socket.destroy(hungUp())
  socket.once('end', onEnd)
  try {
    return await once(socket, event, { signal })
  } catch (error) {
    socket.destroy()
    throw signal.aborted ? signal.reason : error
  } finally {
    socket.off('end', onEnd)
  }
}

async function plainSocket({ host, port }: Address, signal: AbortSignal): Promise<Socket> {
  signal.throwIfAborted()
  const socket = host.includes('/') ? net.connect({ path: `${host}/.s.PGSQL.${port}` }) : net.connect({ host, port })
  await until(socket, 'connect', signal)
  return socket.setNoDelay(true)
}

async function offersTls(socket: Socket, signal: AbortSignal): Promise<boolean> {
  socket.write(SSL_REQUEST)
  const answer = String((await until(socket, 'data', signal))[0])
  // Anything after the one letter came before the handshake, so anyone could have sent it.
  if (answer === 'S' || answer === 'N') return answer === 'S'
  socket.destroy()
  throw new Error('The server did not answer as PostgreSQL does.')
}

async function negotiate(address: Address, wanted: Tls | undefined, signal: AbortSignal): Promise<Socket> {
  const { host } = address
  const socket = await plainSocket(address, signal)
  if (!wanted || host.includes('/')) return socket
  if (!wanted.direct && !(await offersTls(socket, signal))) {
    if (wanted.optional) return socket
    socket.destroy()
    throw new Error('The server does not offer TLS, which the URL requires.')
  }
  try {
    const servername = net.isIP(host) ? undefined : host
    const ALPNProtocols = wanted.direct ? ['postgresql'] : undefined
    const secure = tls.connect({ socket, host, servername, ALPNProtocols, ...wanted.options })
    await until(secure, 'secureConnect', signal)
    return secure
  } catch (error) {
    socket.destroy()
    if (wanted.optional) return plainSocket(address, signal)
    throw error
  }
}

/** Opens a socket that is ready for PostgreSQL's first message. `closing` gives up on it. */
export async function openSocket(
  address: Address,
  wanted: Tls | undefined,
  connectMs: number,
  closing: AbortSignal,
): Promise<Socket & { end(last?: Uint8Array): unknown }> {
  const limit = new AbortController()
  const giveUp = () => limit.abort(hungUp())
  const timer = setTimeout(() => limit.abort(tooSlow(connectMs)), connectMs)
  if (closing.aborted) giveUp()
  closing.addEventListener('abort', giveUp)
  const socket = await negotiate(address, wanted, limit.signal).finally(() => {
    clearTimeout(timer)
    closing.removeEventListener('abort', giveUp)
  })
  // The driver half-closes after a cancel request. PgBouncer then drops the request, and version 1.18 can crash.
  const end = socket.end.bind(socket)
  return Object.assign(socket, {
    end(last?: Uint8Array) {
      if (Buffer.isBuffer(last) && last.length >= 16 && last.readInt32BE(4) === CANCEL_CODE) socket.write(last)
      else if (last) end(last)
      else end()
      return socket
    },
  })
}
