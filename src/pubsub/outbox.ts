import { KilonovaError } from '../base/error.ts'
import type { PubSubTransport } from './types.ts'

/** Characters of events that may wait for a slow back end. */
const MAX_WAITING = 64 * 1024 * 1024

interface Batch {
  messages: { channel: string; text: string }[]
  size: number
  sent: Promise<void>
}

/** Sends one batch at a time, which keeps a sender's order. What arrives meanwhile goes together in the next. */
export class Outbox {
  readonly #transport: PubSubTransport
  #next: Batch | undefined
  #idle: Promise<unknown> = Promise.resolve()

  constructor(transport: PubSubTransport) {
    this.#transport = transport
  }

  /** Resolves when all that was handed in has been sent, or has failed. */
  get idle(): Promise<unknown> {
    return this.#idle
  }

  send(channel: string, text: string): Promise<void> {
    if (!this.#next) {
      const messages: Batch['messages'] = []
      const sent = this.#idle.then(() => {
        this.#next = undefined
        return this.#transport.publish(messages)
      })
      this.#next = { messages, size: 0, sent }
      this.#idle = sent.catch(() => {})
    }
    if (this.#next.size > MAX_WAITING)
      return Promise.reject(new KilonovaError('KN_UNAVAILABLE', 'The back end is not keeping up with broadcasts.'))
    this.#next.size += text.length
    this.#next.messages.push({ channel, text })
    return this.#next.sent
  }
}
