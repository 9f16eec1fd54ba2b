import { randomUUID } from 'node:crypto'
import type { Duplex } from 'node:stream'
import type { WebSocket } from 'ws'
import { andThen, isThenable } from '../base/async/thenable.ts'
import { refusePromisesIn } from '../base/async/unawaited.ts'
import { validate } from '../base/standard-schema.ts'
import { decodeJson } from '../http/bodies/body.ts'
import type { Req } from '../http/request/req.ts'
import type { Hub, Member } from '../pubsub/hub.ts'
import type { PubSubEvent } from '../pubsub/types.ts'
import type { Framer } from './frame.ts'
import type { Socket } from './handler.ts'
import type { SocketRoute } from './upgrade.ts'

/** RFC 6455 7.4, and IANA's registry. */
const SENDABLE_CODE = /^(100[0-37-9]|101[0-4]|[34]\d{3})$/

export interface Surroundings {
  readonly hub: Hub
  readonly framer: Framer
  /** Every connection whose `close` callback has not yet ended. */
  readonly connections: Set<Connection>
}

interface Task {
  run(): unknown
  bytes: number
}

/** What a waiting task costs beyond its data, so that empty messages count too. */
const TASK_BYTES = 256

/** Runs one connection's callbacks in order, and enforces its limits. */
export class Connection implements Socket<unknown>, Member {
  readonly id: string = randomUUID()
  readonly req: Req
  state: unknown = {}

  readonly #ws: WebSocket
  readonly #stream: Duplex
  readonly #route: SocketRoute
  readonly #app: Surroundings
  readonly #channels = new Set<string>()
  readonly #heartbeat: NodeJS.Timeout
  /** `undefined` while no callback is being waited for. */
  #waiting: Task[] | undefined
  #waitingBytes = 0
  #heard = true
  /** We closed it, perhaps to refuse the client, so nothing more of the client's is acted on. */
  #dismissed = false

  constructor(ws: WebSocket, stream: Duplex, req: Req, route: SocketRoute, app: Surroundings) {
    this.req = req
    this.#ws = ws
    this.#stream = stream
    this.#route = route
    this.#app = app
    this.#heartbeat = setInterval(() => this.#beat(), route.heartbeatMs).unref()
    app.connections.add(this)
    // ws has already closed the connection with the right code; a client's bad frame is not the server's error.
    ws.on('error', (err) => req.log.debug({ err }, 'A socket broke the protocol or a limit'))
    ws.on('pong', () => this.#hear())
    ws.on('ping', () => this.#dropIfFlooded())
    ws.on('message', (data, isBinary) => this.#receive(data as Buffer, isBinary))
    ws.once('close', (code) => this.#closed(code))
    this.#schedule(() => route.handler.init?.(this, req), 0)
  }

  get protocol(): string {
    return this.#ws.protocol
  }

  get isOpen(): boolean {
    return this.#ws.readyState === this.#ws.OPEN
  }

  send(data: unknown): void {
    if (this.#app.hub.checksPromises) refusePromisesIn(data, 'socket.send()')
    this.#write(this.#app.framer.frameOf(data))
  }

  close(code = 1000, reason = ''): void {
    if (!SENDABLE_CODE.test(String(code))) {
      this.req.log.error(`${code} is not a code that a WebSocket can close with. Use 1000, or 3000 to 4999.`)
      return this.close(1011)
    }
    this.#dismissed = true
    // The closing frame has room for 123 bytes of reason.
    this.#ws.close(
      code,
      Buffer.from(reason)
        .subarray(0, 123)
        .toString()
        .replace(/\ufffd$/, ''),
    )
    this.#ws.resume()
  }

  join(channel: string): Promise<void> {
    if (!this.isOpen) return Promise.resolve()
    const ready = this.#app.hub.join(channel, this)
    this.#channels.add(channel)
    return ready
  }

  leave(channel: string): void {
    this.#channels.delete(channel)
    this.#app.hub.leave(channel, this)
  }

  broadcast(channel: string, topic: string, payload: unknown): Promise<void> {
    return this.#app.hub.send(channel, topic, payload, this.id, 'everywhere')
  }

  deliver(event: PubSubEvent, json: string): void {
    const { info } = this.#route.handler
    if (!info && !this.#waiting) return this.#write(this.#app.framer.frameOf(event, json))
    if (this.#waitingBytes > this.#route.maxQueuedBytes + this.#route.maxMessageBytes) return this.#drop()
    this.#schedule(() => (info ? this.#route.handler.info?.(this, event) : this.send(event)), json.length)
  }

  gap(channel: string): void {
    this.#schedule(() => this.#route.handler.gap?.(this, channel), 0)
  }

  /** Frames go straight to the stream. That is safe because, without compression, ws never holds one back. */
  #write(frame: Buffer): void {
    if (this.isOpen && !this.#dropIfFlooded()) this.#stream.write(frame)
  }

  #dropIfFlooded(): boolean {
    const isFlooded = this.#stream.writableLength > this.#route.maxQueuedBytes
    if (isFlooded) this.#drop()
    return isFlooded
  }

  #drop(): void {
    if (this.isOpen)
      this.req.log.warn(
        `A socket had more than ${this.#route.maxQueuedBytes} bytes waiting (maxQueuedBytes), and was dropped`,
      )
    this.#ws.terminate()
  }

  #hear(): void {
    this.#heard = true
  }

  #beat(): void {
    // While we are not reading, silence is no sign of anything.
    if (!this.#heard && !this.#ws.isPaused) return this.#ws.terminate()
    this.#heard = false
    if (this.isOpen) this.#ws.ping()
  }

  #receive(bytes: Buffer, isBinary: boolean): void {
    this.#hear()
    const { handler, messages, maxMessageBytes } = this.#route
    this.#schedule(
      () =>
        messages ? this.#validated(messages, bytes) : handler.message?.(this, isBinary ? bytes : bytes.toString()),
      bytes.length,
    )
    // The client is faster than the callbacks. Not reading makes TCP slow it down.
    if (this.#waitingBytes > maxMessageBytes) this.#ws.pause()
  }

  #validated(schema: NonNullable<SocketRoute['messages']>, bytes: Buffer): unknown {
    const refuse = (errors: object) => this.send({ error: 'Invalid message', errors })
    let value: unknown
    try {
      value = decodeJson(bytes, 'utf-8', 128)
    } catch {
      return refuse({ base: ['must be JSON'] })
    }
    return andThen(validate(schema, value), (result) =>
      result.ok ? this.#route.handler.message?.(this, result.value) : refuse(result.error),
    )
  }

  #closed(code: number): void {
    clearInterval(this.#heartbeat)
    for (const channel of this.#channels) this.leave(channel)
    const finish = async () => {
      try {
        await this.#route.handler.close?.(this, code)
      } catch (err) {
        this.req.log.error({ err }, "A socket's close callback failed")
      }
      this.#app.connections.delete(this)
    }
    if (this.#waiting) this.#waiting.push({ run: finish, bytes: 0 })
    else void finish()
  }

  #schedule(run: () => unknown, size: number): void {
    if (this.#dismissed) return
    const bytes = size + TASK_BYTES
    if (this.#waiting) {
      this.#waitingBytes += bytes
      this.#waiting.push({ run, bytes })
      return
    }
    // Set before the callback runs, since that may broadcast to this very socket.
    const waiting: Task[] = []
    this.#waiting = waiting
    const pending = this.#attempt(run)
    if (pending || waiting.length > 0) void this.#workThrough(waiting, pending)
    else this.#waiting = undefined
  }

  #attempt(run: () => unknown): PromiseLike<unknown> | undefined {
    try {
      const result = run()
      return isThenable(result) ? result.then(undefined, (error) => this.#fail(error)) : undefined
    } catch (error) {
      this.#fail(error)
      return undefined
    }
  }

  async #workThrough(waiting: Task[], first: PromiseLike<unknown> | undefined): Promise<void> {
    if (first) await first
    for (let task = waiting.shift(); task; task = waiting.shift()) {
      this.#waitingBytes -= task.bytes
      // Only the close callback, which has no size, is owed to a client that was dismissed.
      const pending = this.#dismissed && task.bytes > 0 ? undefined : this.#attempt(task.run)
      if (pending) await pending
      if (this.#ws.isPaused && this.#waitingBytes <= this.#route.maxMessageBytes / 2) this.#resume()
    }
    this.#waiting = undefined
    if (this.#ws.isPaused) this.#resume()
  }

  #resume(): void {
    this.#hear()
    this.#ws.resume()
  }

  #fail(err: unknown): void {
    this.req.log.error({ err }, "A socket's callback failed, so the connection was closed")
    this.close(1011)
  }
}
