import { SmtpConnection } from './smtp-connection.ts'
import type { SmtpServer } from './smtp-url.ts'
import type { MailTransport } from './transport.ts'

const IDLE_MS = 10_000

/** It keeps connections for the next mail. The mailer bounds how many are in use, and so how many there are. */
export function smtpTransport(server: SmtpServer, ca: string | Buffer | undefined): MailTransport {
  const idle = new Map<SmtpConnection, NodeJS.Timeout>()

  function take(connection: SmtpConnection): SmtpConnection {
    clearTimeout(idle.get(connection))
    idle.delete(connection)
    return connection
  }

  async function connection(signal: AbortSignal): Promise<SmtpConnection> {
    for (const kept of idle.keys()) {
      take(kept).socket.ref()
      // One that a router has dropped would never answer.
      const soon = AbortSignal.any([signal, AbortSignal.timeout(5000)])
      if (
        await kept.reset(soon).then(
          () => true,
          () => false,
        )
      )
        return kept
      signal.throwIfAborted()
    }
    return SmtpConnection.open(server, ca, signal)
  }

  return {
    async send(message, { signal, mime }) {
      const content = await mime()
      const used = await connection(signal)
      const rejected = await used.send(message, content, signal)
      if (used.isOpen) {
        used.socket.unref()
        idle.set(used, setTimeout(() => take(used).quit(), IDLE_MS).unref())
      }
      return rejected
    },
    close() {
      for (const kept of idle.keys()) take(kept).quit()
    },
  }
}
