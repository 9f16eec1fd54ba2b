import { NotBegun, SmtpConnection } from './smtp-connection.ts'
import type { SmtpServer } from './smtp-url.ts'
import type { MailTransport, Rejection } from './transport.ts'

const IDLE_MS = 10_000

/** It keeps connections for the next mail. The mailer bounds how many are in use, and so how many there are. */
export function smtpTransport(server: SmtpServer, ca: string | Buffer | undefined): MailTransport {
  const idle = new Map<SmtpConnection, NodeJS.Timeout>()

  function take(connection: SmtpConnection): SmtpConnection {
    clearTimeout(idle.get(connection))
    idle.delete(connection)
    return connection
  }

  async function kept(signal: AbortSignal): Promise<SmtpConnection | undefined> {
    for (const connection of idle.keys()) {
      take(connection).socket.ref()
      // One that a router has dropped would never answer.
      await connection.reset(AbortSignal.any([signal, AbortSignal.timeout(5000)])).catch(() => signal.throwIfAborted())
      if (connection.isOpen) return connection
    }
    return undefined
  }

  async function sendBy(connection: SmtpConnection, ...mail: Parameters<SmtpConnection['send']>): Promise<Rejection[]> {
    const rejected = await connection.send(...mail)
    if (connection.isOpen) {
      connection.socket.unref()
      idle.set(connection, setTimeout(() => take(connection).quit(), IDLE_MS).unref())
    }
    return rejected
  }

  return {
    async send(message, { signal, mime }) {
      const content = await mime()
      const old = await kept(signal)
      try {
        if (old) return await sendBy(old, message, content, signal)
      } catch (error) {
        // Servers limit the age of a connection, and how many mails it carries.
        if (!(error instanceof NotBegun)) throw error
      }
      return sendBy(await SmtpConnection.open(server, ca, signal), message, content, signal)
    },
    close() {
      for (const connection of idle.keys()) take(connection).quit()
    },
  }
}
