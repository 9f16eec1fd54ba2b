import { once } from 'node:events'
import { createServer, type Server as HttpServer, type IncomingMessage, ServerResponse } from 'node:http'
import { type AddressInfo, Server as NetServer, type Socket } from 'node:net'
import { codeOf, KilonovaError, messageOf } from '../../base/error.ts'
import type { Logger } from '../../base/logger.ts'
import { checkOptions } from '../../base/options.ts'
import type { RawRequest } from '../request/incoming-request.ts'
import { continueWhenRead } from './continue.ts'
import type { RawResponse } from './raw-response.ts'
import type { Timeouts, TlsFront, TlsOptions } from './tls.ts'
import { isWebSocketRequest, responseFor, withoutUpgrade } from './upgrade-request.ts'

export interface ListenOptions {
  /** Default 8080. With 0, the system chooses a free port. */
  port?: number | undefined
  /** Default `127.0.0.1`. In a container, use `0.0.0.0`. */
  host?: string | undefined
  /** Serves HTTPS, with HTTP/2 and HTTP/1.1. */
  tls?: TlsOptions | undefined
}

export interface Server {
  /** Such as `http://127.0.0.1:8080`, without a final slash. */
  readonly url: string
  readonly port: number
  /** Reads the TLS files again, as SIGHUP does. If they are unusable it rejects, and the old certificate stays. */
  reloadCertificate(): Promise<void>
}

type OnRequest = (raw: RawRequest, response: RawResponse) => void

/** One open port and its connections. */
export class Listener {
  readonly #http: HttpServer
  readonly #timeouts: Timeouts
  readonly #log: Logger
  readonly #onRequest: OnRequest
  /** HTTP/1.1 connections, of which `#upgraded` have become WebSockets. */
  readonly #sockets = new Set<Socket>()
  #upgraded = 0
  #tls: TlsFront | undefined

  constructor(timeouts: Timeouts, log: Logger, onRequest: OnRequest) {
    this.#timeouts = timeouts
    this.#log = log
    this.#onRequest = onRequest
    const headersTimeout = Math.min(timeouts.headersTimeoutMs, timeouts.requestTimeoutMs)
    this.#http = createServer(
      {
        headersTimeout,
        requestTimeout: timeouts.requestTimeoutMs,
        keepAliveTimeout: timeouts.keepAliveMs,
        // Node.js looks for late requests only this often; its default of 30 s would double the limit.
        connectionsCheckingInterval: Math.min(1000, Math.ceil(headersTimeout / 4)),
      },
      onRequest,
    )
    // By default Node.js drops headers past a count in silence, Content-Length among them. The size limit bounds them.
    this.#http.maxHeadersCount = 0
    this.#http.on('checkContinue', (raw, response) => {
      continueWhenRead(raw, response)
      onRequest(raw, response)
    })
    this.#http.on('upgrade', (raw, _stream, head) => this.#upgrade(raw, head))
    this.#http.on('connection', (socket) => {
      if (this.#sockets.has(socket)) return
      this.#sockets.add(socket)
      socket.once('close', () => this.#sockets.delete(socket))
    })
  }

  /** Open connections that are not WebSockets. */
  get httpConnections(): number {
    return (this.#tls?.connections ?? this.#sockets.size) - this.#upgraded
  }

  async open(options: ListenOptions, reloadOnSignal: boolean): Promise<Server> {
    checkOptions('listen()', options, ['port', 'host', 'tls'])
    const { port = 8080, host = '127.0.0.1', tls } = options
    if (tls) {
      const { TlsFront } = await import('./tls.ts')
      this.#tls = await TlsFront.create(
        tls,
        this.#timeouts,
        (socket) => this.#http.emit('connection', socket),
        this.#onRequest,
      )
    }
    const server = this.#tls?.server ?? this.#http
    try {
      await once(server.listen({ port, host }), 'listening')
    } catch (cause) {
      const remedy =
        codeOf(cause) === 'EADDRINUSE' ? 'Another program has that port: stop it, or choose another.' : messageOf(cause)
      throw new KilonovaError('KN_LISTEN', `Cannot listen on ${host}:${port}. ${remedy}`, { cause })
    }
    // Such as running out of file descriptors, which should cost one connection and not the process.
    server.on('error', (err) => this.#log.error({ err }, 'Accepting a connection failed'))
    if (tls) this.#http.emit('listening') // This is what starts its time limits.
    if (tls && reloadOnSignal) process.on('SIGHUP', this.#reload)
    const bound = (server.address() as AddressInfo).port // A string only for a pipe.
    return {
      url: `${tls ? 'https' : 'http'}://${host.includes(':') ? `[${host}]` : host}:${bound}`,
      port: bound,
      reloadCertificate: async () => this.#tls?.reload(),
    }
  }

  /** http.Server's own close() would also drop idle connections at once, under clients that are about to send. */
  stopAccepting(): void {
    NetServer.prototype.close.call(this.#tls?.server ?? this.#http)
    this.#tls?.closeSessions()
  }

  closeIdle(): void {
    this.#http.closeIdleConnections()
    this.#tls?.closeSessions()
    // Browsers open connections ahead of need, and Node.js does not count those as idle.
    this.#tls?.closeSilent()
    for (const socket of this.#sockets) if (socket.bytesRead === 0) socket.destroy()
  }

  destroy(): void {
    process.off('SIGHUP', this.#reload)
    this.#http.close()
    this.#tls?.destroy()
    for (const socket of this.#sockets) socket.destroy()
  }

  readonly #reload = (): void => {
    this.#tls?.reload().then(
      () => this.#log.info('Reloaded the certificate'),
      (err) => this.#log.error({ err }, 'The certificate was not reloaded, and the old one stays'),
    )
  }

  #upgrade(raw: IncomingMessage, head: Buffer): void {
    const { socket } = raw
    if (socket.listenerCount('error') === 0) socket.on('error', () => {})
    // A pipelined request waits for the answers before it, which only this property of Node.js's tells of.
    const earlier = '_httpMessage' in socket ? socket._httpMessage : undefined
    if (earlier instanceof ServerResponse)
      return void earlier.once('close', () => socket.destroyed || this.#upgrade(raw, head))
    socket.unshift(head)
    if (!isWebSocketRequest(raw)) {
      socket.unshift(withoutUpgrade(raw))
      return void this.#http.emit('connection', socket)
    }
    const response = responseFor(raw, socket)

    response.once('close', () => {
      if (response.statusCode !== 101 || socket.destroyed) return
      this.#upgraded++
      socket.once('close', () => this.#upgraded--)
    })
    this.#onRequest(raw, response)
  }
}
