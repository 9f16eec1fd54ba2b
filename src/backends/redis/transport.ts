import type { PubSubTransport } from '../../pubsub/types.ts'
import type { RedisLink } from './connection.ts'

export function redisTransport(commands: RedisLink, subscriber: RedisLink, prefix: string): PubSubTransport {
  return {
    async publish(messages) {
      await commands.use((client) =>
        Promise.all(messages.map(({ channel, text }) => client.publish(prefix + channel, text))),
      )
    },
    subscribe: (channel, onMessage, onLost) =>
      subscriber.use(async (client, watchers) => {
        // The same listener twice counts once, so a second try after a time-out doubles nothing.
        await client.subscribe(prefix + channel, onMessage)
        watchers.add(onLost)
        return () => watchers.delete(onLost) && client.unsubscribe(prefix + channel, onMessage).catch(() => {})
      }),
  }
}
