type AnyTopics = Record<string, unknown>

/** A channel's name that also carries, for the compiler, the payload of each of its topics. */
export type Channel<Topics = AnyTopics> = string & { readonly '~topics'?: Topics }

/** Types a channel: `` channel<{ comment: { body: string } }>(`post:${id}`) ``. At run time it is the name. */
export function channel<Topics>(name: string): Channel<Topics> {
  return name
}

/** A Date or a bigint arrives as a string. */
type AfterJson<T> = T extends { toJSON(): infer Json }
  ? Json
  : T extends bigint
    ? string
    : T extends object
      ? { [K in keyof T]: AfterJson<T[K]> }
      : T

/** What subscribers receive. It is frozen, because they all receive the same one. */
export type PubSubEvent<Topics = AnyTopics> = {
  [Topic in keyof Topics & string]: {
    readonly channel: string
    readonly topic: Topic
    /** After a trip through JSON, for local subscribers too. */
    readonly payload: AfterJson<Topics[Topic]>
    /** The id of the socket that broadcast it, or else of the app that did. */
    readonly sender: string
  }
}[keyof Topics & string]

/** Call it to leave the channel. */
export interface Subscription {
  (): void
  /** Resolves once broadcasts from other processes will arrive too, or the first try at that has failed. */
  readonly ready: Promise<void>
}

export interface SubscribeOptions {
  /** Called when the link to other processes is back after a break, during which events may have been lost. */
  onGap?: () => unknown
}

/** Delivery is at most once, to those subscribed at the time, and in order for any one sender. Nothing is stored. */
export interface PubSub {
  /**
   * Sends to every subscriber in every process. Inside a transaction it waits for the commit. It resolves once the back
   * end has the event; a failure is logged, so it need not be awaited.
   */
  broadcast<Topics = AnyTopics, Topic extends keyof Topics & string = keyof Topics & string>(
    channel: Channel<Topics>,
    topic: Topic,
    payload: NoInfer<Topics[Topic]>,
  ): Promise<void>
  /** Sends to the subscribers in this process only. */
  localBroadcast<Topics = AnyTopics, Topic extends keyof Topics & string = keyof Topics & string>(
    channel: Channel<Topics>,
    topic: Topic,
    payload: NoInfer<Topics[Topic]>,
  ): void
  subscribe<Topics = AnyTopics>(
    channel: Channel<Topics>,
    listener: (event: PubSubEvent<Topics>) => unknown,
    options?: SubscribeOptions,
  ): Subscription
  /** The channel as a source for `sse()`: each topic is an event of that name, and a gap is one called `gap`. */
  events(channel: string): AsyncIterableIterator<{ event: string; data: string }>
  /** The ids of the sockets and other subscribers in this process. */
  localMembers(channel: string): string[]
}

/** Carries text between processes. A process may also hear what it sent itself. */
export interface PubSubTransport {
  /** Sends the messages in order. It is not called again until it has settled. */
  publish(messages: readonly { readonly channel: string; readonly text: string }[]): Promise<void>
  /** Resolves, to the way to stop, once listening. If the link breaks, it calls `onLost` and is asked again. */
  subscribe(channel: string, onMessage: (text: string) => void, onLost: () => void): Promise<() => void>
}
