import { once } from 'node:events'
import { createServer, type Server as HttpServer } from 'node:http'
import { type AddressInfo, Server as NetServer, type Socket } from 'node:net'
import { codeOf, KilonovaError, messageOf } from '../base/error.ts'
import { checkOptions } from '../base/options.ts'
import type { RawRequest, RawResponse } from './request.ts'

import { isWebSocketRequest, responseFor, withoutUpgrade } from './upgrade-request.ts'

export interface ListenOptions {
  /** Default 8080. With 0, the system chooses a free port. */
  port?: number | undefined
  /** Default `127.0.0.1`. In a container, use `0.0.0.0`. */
  host?: string | undefined
}

export interface Server {
  /** Such as `http://127.0.0.1:8080`, without a final slash. */
  readonly url: string
  readonly port: number
}

export interface Timeouts {
  headersTimeoutMs: number
  requestTimeoutMs: number
  keepAliveMs: number
}

/** One open port and its connections. */
export class Listener {
  readonly #server: HttpServer
  readonly #sockets = new Set<Socket>()

  #upgraded = 0

  constructor(timeouts: Timeouts, onRequest: (raw: RawRequest, response: RawResponse) => void) {
    const headersTimeout = Math.min(timeouts.headersTimeoutMs, timeouts.requestTimeoutMs)
    this.#server = createServer(
      {
        headersTimeout,
        requestTimeout: timeouts.requestTimeoutMs,
        keepAliveTimeout: timeouts.keepAliveMs,
        // Node.js looks for late requests only this often; its default of 30 s would double the limit.
        connectionsCheckingInterval: Math.min(1000, Math.ceil(headersTimeout / 4)),
      },
      onRequest,
    )
    this.#server.on('upgrade', (raw, _stream, head) => {
      const { socket } = raw
      if (socket.listenerCount('error') === 0) socket.on('error', () => {})
      socket.unshift(head)
      if (isWebSocketRequest(raw)) {
        const response = responseFor(raw, socket)
        if (!response) return
        response.once('close', () => {
          if (response.statusCode !== 101 || socket.destroyed) return
          this.#upgraded++
          socket.once('close', () => this.#upgraded--)
        })
        onRequest(raw, response)
      } else {
        socket.unshift(withoutUpgrade(raw))
        this.#server.emit('connection', socket)
      }
    })
    this.#server.on('connection', (socket) => {
      if (this.#sockets.has(socket)) return
      this.#sockets.add(socket)
      socket.once('close', () => this.#sockets.delete(socket))
    })
  }

  /** Open connections that are not WebSockets. */
  get httpConnections(): number {
    return this.#sockets.size - this.#upgraded
  }

  async open(options: ListenOptions): Promise<Server> {
    checkOptions('listen()', options, ['port', 'host'])
    const { port = 8080, host = '127.0.0.1' } = options
    try {
      await once(this.#server.listen({ port, host }), 'listening')
    } catch (cause) {
      const remedy =
        codeOf(cause) === 'EADDRINUSE' ? 'Another program has that port: stop it, or choose another.' : messageOf(cause)
      throw new KilonovaError('KN_LISTEN', `Cannot listen on ${host}:${port}. ${remedy}`, { cause })
    }
    const bound = (this.#server.address() as AddressInfo).port // A string only for a pipe.
    return { url: `http://${host.includes(':') ? `[${host}]` : host}:${bound}`, port: bound }
  }

  /** http.Server's own close() would also drop idle connections at once, under clients that are about to send. */
  stopAccepting(): void {
    NetServer.prototype.close.call(this.#server)
  }

  closeIdle(): void {
    this.#server.closeIdleConnections()
    // Browsers open connections ahead of need, and Node.js does not count those as idle.
    for (const socket of this.#sockets) if (socket.bytesRead === 0) socket.destroy()
  }

  destroy(): void {
    this.#server.close()
    for (const socket of this.#sockets) socket.destroy()
  }
}
