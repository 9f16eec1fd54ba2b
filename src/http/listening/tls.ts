import { readFile } from 'node:fs/promises'
import {
  createServer as createHttp2Server,
  type Http2ServerRequest,
  Http2ServerResponse,
  type ServerHttp2Session,
} from 'node:http2'
import type { Socket } from 'node:net'
import { createSecureContext, createServer, type SecureContextOptions, type Server } from 'node:tls'
import { KilonovaError, messageOf } from '../../base/error.ts'
import { checkOptions } from '../../base/options.ts'
import { reveal, type Secret } from '../../base/secrets/secret.ts'
import { cleanHeaders, type Headers } from '../headers/headers.ts'
import { continueWhenRead } from './continue.ts'

export interface TlsOptions {
  /** A PEM file with the certificate, followed by its chain. */
  certFile: string | URL
  keyFile: string | URL
  passphrase?: string | Secret | undefined
}

export interface Timeouts {
  headersTimeoutMs: number
  requestTimeoutMs: number
  keepAliveMs: number
}

async function readCertificate({ certFile, keyFile, passphrase }: TlsOptions): Promise<SecureContextOptions> {
  try {
    const [cert, key] = await Promise.all([readFile(certFile), readFile(keyFile)])
    const options = { cert, key, passphrase: passphrase && reveal(passphrase), minVersion: 'TLSv1.2' } as const
    createSecureContext(options)
    return options
  } catch (cause) {
    throw new KilonovaError(
      'KN_LISTEN',
      `The certificate ${certFile} and key ${keyFile} cannot be used: ${messageOf(cause)}`,
      { cause },
    )
  }
}

/** RFC 9113 8.2.2 forbids these, and node:http2 throws on them. */
const CONNECTION_HEADERS = new Set(['connection', 'http2-settings', 'keep-alive', 'proxy-connection', 'te', 'upgrade'])
const MAX_HEADER_BYTES = 16_384
/** What HTTP/2 adds to the size of each header. */
const BYTES_PER_HEADER = 32
const MAX_STREAMS = 100
/**
 * How much of a body may be on its way at once. The default of 64 KiB costs an upload a round trip for each. This much
 * may also wait unread in memory, for each stream.
 */
const STREAM_WINDOW_BYTES = 2 * 1024 * 1024
const SESSION_WINDOW_BYTES = 8 * STREAM_WINDOW_BYTES
/** Node.js refuses new streams while a session has more than this waiting to be sent. The writer keeps it well below. */
const SESSION_MEMORY_MB = 32

/** RFC 9113 8.2.1 allows no space around a value. */
const unpadded = (value: string): string => /[^ \t](?:.*[^ \t])?/s.exec(value)?.[0] ?? ''

/** Makes a reply mean over HTTP/2 what it means over HTTP/1.1. */
class Http2Response extends Http2ServerResponse {
  override writeHead(status: number, given: unknown = {}): this {
    const headers: Headers = {}
    // node:http2 does not check values. The cast leaves out the form with a status message, which the writer never uses.
    for (const [name, value] of Object.entries(cleanHeaders(given as Headers))) {
      if (CONNECTION_HEADERS.has(name)) continue
      if (typeof value === 'string') headers[name] = unpadded(value)
      else if (name === 'set-cookie') headers[name] = value.map(unpadded)
      // node:http2 throws on a list for some names, Content-Language among them.
      else if (value.length > 0) headers[name] = unpadded(value.join(', '))
    }
    return super.writeHead(status, headers)
  }

  /** Without an error the stream is reset with NO_ERROR, and clients take the part that they have for the whole. */
  override destroy(error = new Error('The response was cut short.')): this {
    return super.destroy(error)
  }
}

/** node:http2 has no limit on how long a request's body may take. */
function limitBodyTime(request: Http2ServerRequest, response: Http2ServerResponse, ms: number): void {
  const { stream } = request
  if (stream.endAfterHeaders) return
  const timer = setTimeout(() => {
    if (stream.state.remoteClose) return
    if (!response.headersSent) response.writeHead(408).end()
    else if (!stream.state.localClose) response.destroy()
    stream.destroy()
  }, ms)
  stream.once('close', () => clearTimeout(timer))
}

/**
 * Accepts TLS, serves HTTP/2 itself, and hands every other connection to the HTTP/1.1 server. That way HTTP/1.1 has the
 * same limits and upgrades as on a plain port, which node:http2's own fallback does not give it.
 */
export class TlsFront {
  readonly server: Server
  readonly #options: TlsOptions
  readonly #sessions = new Set<ServerHttp2Session>()
  readonly #connections = new Set<Socket>()

  static async create(
    options: TlsOptions,
    timeouts: Timeouts,
    onHttp1: (socket: Socket) => void,
    onRequest: (raw: Http2ServerRequest, response: Http2ServerResponse) => void,
  ): Promise<TlsFront> {
    checkOptions('tls', options, ['certFile', 'keyFile', 'passphrase'])
    const server = createServer({
      ...(await readCertificate(options)),
      ALPNProtocols: ['h2', 'http/1.1'],
      handshakeTimeout: timeouts.headersTimeoutMs,
      noDelay: true,
    })
    const front = new TlsFront(server, options)
    const http2 = createHttp2Server(
      {
        settings: {
          maxConcurrentStreams: MAX_STREAMS,
          maxHeaderListSize: MAX_HEADER_BYTES,
          initialWindowSize: STREAM_WINDOW_BYTES,
        },
        maxSessionMemory: SESSION_MEMORY_MB,
        // Browsers send each cookie as a header of its own, so only the size should limit them, and not the default of 128.
        maxHeaderListPairs: MAX_HEADER_BYTES / BYTES_PER_HEADER,
        Http2ServerResponse: Http2Response,
      },
      (request, response) => {
        limitBodyTime(request, response, timeouts.requestTimeoutMs)
        onRequest(request, response)
      },
    )
    http2.on('checkContinue', (request, response) => {
      continueWhenRead(request, response)
      http2.emit('request', request, response)
    })
    http2.on('session', (session) => front.#watch(session, timeouts.keepAliveMs))
    server.on('secureConnection', (socket) =>
      socket.alpnProtocol === 'h2' ? http2.emit('connection', socket) : onHttp1(socket),
    )
    server.on('tlsClientError', (_error, socket) => socket.destroy())
    return front
  }

  constructor(server: Server, options: TlsOptions) {
    this.server = server
    this.#options = options
    server.on('connection', (socket: Socket) => {
      this.#connections.add(socket)
      socket.once('close', () => this.#connections.delete(socket))
    })
  }

  /** All of them, whether in their handshake or past it. */
  get connections(): number {
    return this.#connections.size
  }

  /** New connections get the files as they are now. If those are unusable, the old certificate stays. */
  async reload(): Promise<void> {
    this.server.setSecureContext(await readCertificate(this.#options))
  }

  /** Each session finishes the requests that it has, and takes no more. */
  closeSessions(): void {
    for (const session of this.#sessions) session.close()
  }

  /** Drops the connections that have not begun a handshake. */
  closeSilent(): void {
    for (const socket of this.#connections) if (socket.bytesRead === 0) socket.destroy()
  }

  destroy(): void {
    for (const session of this.#sessions) session.destroy()
    for (const socket of this.#connections) socket.destroy()
  }

  #watch(session: ServerHttp2Session, idleMs: number): void {
    let streams = 0
    // Not the session's own time-out, which a client can put off for ever with pings or half a header.
    const idle = setTimeout(() => streams > 0 || session.destroy(), idleMs).unref()
    this.#sessions.add(session)
    session.setLocalWindowSize(SESSION_WINDOW_BYTES)
    session.on('stream', (stream) => {
      streams++
      stream.once('close', () => --streams > 0 || idle.refresh())
    })
    session.once('close', () => {
      clearTimeout(idle)
      this.#sessions.delete(session)
    })
  }
}
