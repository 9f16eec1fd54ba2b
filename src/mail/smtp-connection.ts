// One conversation with an SMTP server, as promises that a signal can end.
import { once } from 'node:events'
import { connect, type Socket } from 'node:net'
import type { NodemailerError } from 'nodemailer'
import type Client from 'nodemailer/lib/smtp-connection'
import { loadPeer } from '../base/project/optional-peer.ts'
import type { Message } from './message.ts'
import type { SmtpServer } from './smtp-url.ts'
import type { Rejection } from './transport.ts'

export const loadClient = async (): Promise<typeof Client> =>
  (await loadPeer('nodemailer', 'Sending mail', () => import('nodemailer/lib/smtp-connection'))).default

/** 530 and 535 ask for a login that works, which may come. After RCPT, 552 means "too many" (RFC 5321, 4.5.3.1.10). */
function rejection(address: string, { responseCode = 0, response, message, command }: NodemailerError): Rejection {
  const mayPass = responseCode === 530 || responseCode === 535 || (responseCode === 552 && command === 'RCPT TO')
  return { address, permanent: responseCode >= 500 && !mayPass, message: response ?? message }
}

/** The server broke off, or would not begin, before it had taken a recipient. So it has not seen the content. */
export class NotBegun extends Error {}

export class SmtpConnection {
  readonly socket: Socket
  readonly #client: Client
  #fail: ((error: unknown) => void) | undefined

  constructor(socket: Socket, client: Client) {
    this.socket = socket
    this.#client = client
    client.on('error', (error) => this.#fail?.(error))
    // Its error, if it has one, comes first.
    client.on('end', () => setImmediate(() => this.#fail?.(new Error('The server closed the connection.'))))
  }

  /** The socket is ours, so that the name is resolved as everywhere else, and is the one that the outbound allowlist sees. */
  static async open(
    { host, port, tls, login }: SmtpServer,
    ca: string | Buffer | undefined,
    signal: AbortSignal,
  ): Promise<SmtpConnection> {
    const SmtpClient = await loadClient()
    const socket = connect({ host, port, noDelay: true })
    try {
      await once(socket, 'connect', { signal })
      const never = 2 ** 31 - 1 // The signal is the only limit.
      const client = new SmtpClient({
        ...{ host, port, connectionTimeout: never, greetingTimeout: never, socketTimeout: never },
        connection: socket,
        secure: tls === 'implicit',
        requireTLS: tls === 'starttls',
        ignoreTLS: tls === 'none',
        tls: { rejectUnauthorized: true, ...(ca && { ca }) },
      })
      const connection = new SmtpConnection(socket, client)
      await connection.#step(signal, (done) => client.connect(done))
      if (login)
        await connection.#step(signal, (done) =>
          client.login({ user: login.user, pass: login.password.reveal() }, done),
        )
      return connection
    } catch (error) {
      socket.on('error', () => {}).destroy()
      throw signal.aborted ? signal.reason : error
    }
  }

  get isOpen(): boolean {
    return !this.#client.destroyed && !this.socket.destroyed
  }

  /** Shows that the server is still there, before anything is sent that could not be sent again. */
  reset(signal: AbortSignal): Promise<void> {
    return this.#step(signal, (done) => this.#client.reset(done))
  }

  async send({ from, recipients }: Message, mime: Buffer, signal: AbortSignal): Promise<Rejection[]> {
    // The client notes each recipient's answer here.
    const envelope = {
      from: from.address,
      to: [...recipients],
      size: mime.length,
      accepted: [],
      rejectedErrors: [] as NodemailerError[],
    }
    let refusal: NodemailerError | undefined
    await this.#step(signal, (done) => this.#client.send(envelope, mime, done)).catch((error: NodemailerError) => {
      const isRefusal = error.code === 'EENVELOPE' || error.code === 'EMESSAGE'
      const isPassing =
        !isRefusal || (error.command === 'MAIL FROM' && error.responseCode && !rejection('', error).permanent)
      if (isPassing) throw envelope.accepted.length === 0 && !signal.aborted ? new NotBegun(error.message) : error
      // Without a code, it is larger than the server says that it takes.
      refusal = Object.assign(error, { responseCode: error.responseCode ?? 554 })
    })
    return recipients.flatMap((address) => {
      const own =
        refusal?.command === 'MAIL FROM'
          ? undefined
          : envelope.rejectedErrors.find(({ recipient }) => recipient === address)
      const error = own ?? refusal
      return error ? rejection(address, error) : []
    })
  }

  quit(): void {
    if (this.isOpen) this.#client.quit()
    setTimeout(() => this.#drop(), 1000).unref()
  }

  #drop(): void {
    this.#client.close()
    this.socket.destroy()
  }

  /** After a failure, nothing is known of the conversation, so it is ended. */
  async #step(signal: AbortSignal, begin: (done: (error?: Error | null) => void) => void): Promise<void> {
    const abort = () => this.#fail?.(signal.reason)
    signal.addEventListener('abort', abort)
    try {
      signal.throwIfAborted()
      await new Promise<void>((resolve, reject) => {
        this.#fail = reject
        begin((error) => (error ? reject(error) : resolve()))
      })
    } catch (error) {
      this.#drop()
      throw error
    } finally {
      this.#fail = undefined
      signal.removeEventListener('abort', abort)
    }
  }
}
