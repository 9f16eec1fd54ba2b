import type { PubSubTransport } from '../../pubsub/types.ts'
import type { Link } from './link.ts'

export function redisTransport(commands: Link, subscriber: Link, prefix: string): PubSubTransport {
  const gaps = new Set<() => void>()
  /** Unsubscribing fails while Redis is down, and the client would then subscribe again by itself. */
  const owed = new Set<() => void>()
  subscriber.onBack = () => {
    for (const call of [...owed, ...gaps]) call()
  }
  return {
    async publish(messages) {
      await commands.use((client) =>
        Promise.all(messages.map(({ channel, text }) => client.publish(prefix + channel, text))),
      )
    },
    async subscribe(channel, onMessage, onGap) {
      const listener = (text: string) => onMessage(text)
      function stop(): void {
        gaps.delete(onGap)
        owed.add(stop)
        subscriber
          .use((client) => client.unsubscribe(prefix + channel, listener))
          .then(
            () => owed.delete(stop),
            () => {},
          )
      }
      let abandoned = false
      await subscriber
        .use((client) => client.subscribe(prefix + channel, listener).then(() => abandoned && stop()))
        .catch((error) => {
          abandoned = true
          throw error
        })
      gaps.add(onGap)
      return stop
    },
  }
}
