import type { StandardSchema } from '../base/standard-schema.ts'
import type { Req } from '../http/request/req.ts'
import type { PubSub, PubSubEvent } from '../pubsub/types.ts'

type AnyState = Record<string, unknown>

/** One WebSocket connection. */
export interface Socket<State = AnyState, R = Req> {
  readonly id: string
  /** Yours, for this connection. It starts as `{}`. */
  state: State
  /** The request that opened it, with its `params` and `auth`. */
  readonly req: R
  /** The agreed subprotocol, or `''`. */
  readonly protocol: string
  /** Text and bytes go as they are, anything else as JSON. On a closed socket it does nothing. */
  send(data: unknown): void
  /** Default 1000. */
  close(code?: number, reason?: string): void
  /** The channel's events go to `info`; without that callback, straight to the client as JSON. */
  join(channel: string): Promise<void>
  leave(channel: string): void
  /** As `app.pubsub.broadcast`, with this socket's id as the sender. */
  broadcast: PubSub['broadcast']
}

/** One connection's callbacks run in order, each after the last has settled. If one fails, that connection closes with 1011. */
export interface SocketHandler<State = AnyState, R = Req, Message = string | Buffer> {
  init?: (socket: Socket<State, R>, req: R) => unknown
  message?: (socket: Socket<State, R>, data: Message) => unknown
  /** An event from a channel that it joined. */
  info?: (socket: Socket<State, R>, event: PubSubEvent) => unknown
  /** Events from other processes may have been lost on this channel. */
  gap?: (socket: Socket<State, R>, channel: string) => unknown
  close?: (socket: Socket<State, R>, code: number) => unknown
}

export interface SocketOptions<Messages = StandardSchema> {
  /** Other origins whose pages may connect, or `'*'`. Default: only the app's own. */
  origins?: readonly string[] | '*'
  /** Subprotocols, best first. */
  protocols?: readonly string[]
  /** Each message is parsed as JSON and validated. A bad one gets `{ error, errors }` in reply. */
  messages?: Messages
  /** A larger message closes the connection with 1009. Default 1 MiB. */
  maxMessageBytes?: number
  /** A client with more than this waiting for it is dropped. Default 8 MiB. */
  maxQueuedBytes?: number
  /** A client that has not answered one ping by the next is dropped. Default 30 s. */
  heartbeatMs?: number
}
