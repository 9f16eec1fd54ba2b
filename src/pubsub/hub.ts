import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { isThenable } from '../base/async/thenable.ts'
import { refusePromisesIn } from '../base/async/unawaited.ts'
import { KilonovaError } from '../base/error.ts'
import { toJson } from '../base/json.ts'
import type { Logger } from '../base/logger.ts'
import { unitOfWork } from '../contracts/unit-of-work.ts'
import { EventQueue } from './event-queue.ts'
import { Outbox } from './outbox.ts'
import type { PubSub, PubSubEvent, PubSubTransport, SubscribeOptions, Subscription } from './types.ts'

export interface Member {
  readonly id: string
  /** `json` is the event as text, made once for all members. */
  deliver(event: PubSubEvent, json: string): unknown
  gap(channel: string): unknown
}

interface Room {
  readonly members: Set<Member>
  ready: Promise<void>
  end?: () => void
}

const RETRY_MS = 500
const DONE = Promise.resolve()
const frozen = (_key: string, value: unknown) => Object.freeze(value)

/** One app's channels. Between processes, an event travels as format 1: "1", the id of its hub, and its JSON. */
export class Hub implements PubSub {
  /** Whether what is sent is searched for a forgotten `await`. */
  readonly checksPromises: boolean
  readonly #id = randomUUID()
  readonly #rooms = new Map<string, Room>()
  readonly #log: Logger
  readonly #transport: PubSubTransport | undefined
  readonly #outbox: Outbox | undefined
  /** Events raised by a subscriber wait until the one being delivered has reached everyone. */
  readonly #undelivered: [channel: string, json: string][] = []
  #closed = false

  constructor(log: Logger, transport: PubSubTransport | undefined, checksPromises = false) {
    this.checksPromises = checksPromises
    this.#log = log
    this.#transport = transport
    this.#outbox = transport && new Outbox(transport)
  }

  broadcast(channel: string, topic: string, payload: unknown): Promise<void> {
    return this.send(channel, topic, payload, this.#id, 'everywhere')
  }

  localBroadcast(channel: string, topic: string, payload: unknown): void {
    this.send(channel, topic, payload, this.#id, 'here')
  }

  send(channel: string, topic: string, payload: unknown, sender: string, reach: 'here' | 'everywhere'): Promise<void> {
    if (this.checksPromises) refusePromisesIn(payload, 'broadcast()')
    const json = toJson({ channel: checkName(channel), topic: checkName(topic), payload: payload ?? null, sender })
    const publish = () => {
      this.#deliver(channel, json)
      const sent = reach === 'everywhere' ? this.#outbox?.send(channel, `1${this.#id}${json}`) : undefined
      sent?.catch((err) => this.#log.error({ err, channel, topic }, 'A broadcast did not reach other processes'))
      return sent ?? DONE
    }
    return unitOfWork.getStore()?.defer(() => publish().catch(() => {})) ? DONE : publish()
  }

  subscribe(channel: string, listener: (event: never) => unknown, { onGap }: SubscribeOptions = {}): Subscription {
    // The channel's type is the caller's word for what is sent on it.
    const member: Member = { id: randomUUID(), deliver: (event) => listener(event as never), gap: () => onGap?.() }
    return Object.assign(() => this.leave(channel, member), { ready: this.join(channel, member) })
  }

  events(channel: string): EventQueue {
    const queue: EventQueue = new EventQueue(
      this.subscribe(
        channel,
        ({ topic, payload }: PubSubEvent) => queue.push({ event: topic, data: JSON.stringify(payload) }),
        {
          onGap: () => queue.push({ event: 'gap', data: 'null' }),
        },
      ),
    )
    return queue
  }

  localMembers(channel: string): string[] {
    return [...(this.#rooms.get(channel)?.members ?? [])].map(({ id }) => id)
  }

  join(channel: string, member: Member): Promise<void> {
    let room = this.#rooms.get(checkName(channel))
    if (!room) {
      const created: Room = { members: new Set(), ready: DONE }
      this.#rooms.set(channel, created)
      const transport = this.#transport
      // The connection that this may open must not think itself part of the caller's transaction.
      if (transport)
        created.ready = new Promise((resolve) =>
          unitOfWork.exit(() => this.#listen(transport, channel, created, resolve)),
        )
      room = created
    }
    room.members.add(member)
    return room.ready
  }

  leave(channel: string, member: Member): void {
    const room = this.#rooms.get(channel)
    if (!room?.members.delete(member) || room.members.size > 0) return
    this.#rooms.delete(channel)
    room.end?.()
  }

  async close(): Promise<void> {
    this.#closed = true
    await this.#outbox?.idle
  }

  /** A process listens to a channel only while it has a member. */
  async #listen(transport: PubSubTransport, channel: string, room: Room, onTried: () => void): Promise<void> {
    const isWanted = () => this.#rooms.get(channel) === room && !this.#closed
    const receive = (text: string) => {
      if (isWanted() && text.startsWith('1') && !text.startsWith(this.#id, 1))
        this.#deliver(channel, text.slice(1 + this.#id.length))
    }
    for (let tries = 0; isWanted(); tries++) {
      // Settles when the link breaks or the last member leaves.
      const over = new Promise<void>((resolve) => {
        room.end = resolve
      })
      try {
        const stop = await transport.subscribe(channel, receive, () => room.end?.())
        onTried()
        if (tries > 0) this.#each(room, (member) => member.gap(channel))
        await over
        stop()
      } catch (err) {
        if (tries === 0) this.#log.warn({ err, channel }, 'Subscribing failed, and will be tried again')
        onTried()
      }
      if (isWanted()) await sleep(RETRY_MS, undefined, { ref: false })
    }
    onTried()
  }

  #deliver(channel: string, json: string): void {
    if (this.#undelivered.push([channel, json]) > 1) return
    for (const [name, text] of this.#undelivered) {
      const room = this.#rooms.get(name)
      try {
        const event = room && JSON.parse(text, frozen)
        if (room) this.#each(room, (member) => member.deliver(event, text))
      } catch (err) {
        this.#log.error({ err, channel: name }, 'An event from the back end could not be read')
      }
    }
    this.#undelivered.length = 0
  }

  #each(room: Room, call: (member: Member) => unknown): void {
    const report = (err: unknown) => this.#log.error({ err }, 'A subscriber failed')
    for (const member of [...room.members]) {
      try {
        const result = room.members.has(member) ? call(member) : undefined
        if (isThenable(result)) result.then(undefined, report)
      } catch (error) {
        report(error)
      }
    }
  }
}

function checkName(name: string): string {
  if (typeof name === 'string' && /^\P{Cc}+$/u.test(name) && name.isWellFormed()) return name
  throw new KilonovaError(
    'KN_BAD_VALUE',
    'The name of a channel or topic must be text that is not empty, without control characters.',
  )
}
