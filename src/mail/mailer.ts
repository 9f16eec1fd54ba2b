import { withLimits } from '../base/async/limits.ts'
import { resolveEnvironment } from '../base/environment.ts'
import { codeOf, KilonovaError } from '../base/error.ts'
import { createLogger, type Logger } from '../base/logger.ts'
import { checkOptions } from '../base/options.ts'
import type { Result } from '../base/result.ts'
import { REDACTED } from '../base/secrets/secret.ts'
import { inspection } from '../contracts/inspection.ts'
import { joinApp, type Service, type ServiceContext } from '../contracts/service.ts'
import type { Enqueued, EnqueueOptions } from '../jobs/enqueue.ts'
import type { Job } from '../jobs/job.ts'
import type { EngineSettings } from '../views/engine.ts'
import { resolveViewSettings, type ViewOptions } from '../views/options.ts'
import { mailJob, type StoredMail, toStored } from './later.ts'
import { type Mail, type Message, toMessage } from './message.ts'
import { toMime } from './mime.ts'
import { type MailerOptions, type MailerSettings, resolveMailerSettings } from './options.ts'
import { Slots } from './slots.ts'
import { loadClient } from './smtp-connection.ts'
import { mailTemplates, unrevealed } from './templates.ts'
import { type MailFailure, outcomeOf, readRejections, type Sent, unavailable } from './transport.ts'

/** The mailbox page keeps no more than this. */
const MAILBOX_SIZE = 200

type LaterOptions = Omit<EnqueueOptions, 'unique'> & { unique?: string | undefined }

/** A transport of the app's may ignore its signal. */
const untilAborted = <T>(work: Promise<T>, signal: AbortSignal) =>
  new Promise<T>((resolve, reject) => {
    signal.addEventListener('abort', () => reject(signal.reason))
    work.then(resolve, reject)
  })

export class Mailer implements Service {
  /** With no server or transport, every mail so far, the oldest first. A test may empty it. */
  readonly sent: Message[] = []
  readonly #options: MailerOptions
  readonly #settings: MailerSettings
  readonly #slots: Slots
  readonly #job: Job<StoredMail>
  readonly #render = mailTemplates(() => this.#views())
  readonly #sending = new Set<Promise<unknown>>()
  #app: ServiceContext | undefined

  /** @internal */
  constructor(options: MailerOptions) {
    this.#options = options
    this.#settings = resolveMailerSettings(options)
    const { name, poolSize } = this.#settings
    this.#slots = new Slots(poolSize)
    this.#job = mailJob(name, (message, signal) => this.#deliver(message, signal))
    if (options.views) this.#views()
    // Without NODE_ENV, its app may yet turn out to have another environment.
    if (process.env.NODE_ENV && !inspection.now) this.#checkForProduction()
    options.jobs?.host(this, this.#job, poolSize)
  }

  /** Sends now, once. It is `ok` only if the server took the mail for every recipient. */
  async send(mail: Mail, options: { signal?: AbortSignal | undefined } = {}): Promise<Result<Sent, MailFailure>> {
    checkOptions('send()', options, ['signal'])
    const sending = this.#prepare(mail).then((message) =>
      message.ok ? this.#deliver(message.value, options.signal) : message,
    )
    this.#sending.add(sending)
    return this.#logged(await sending.finally(() => this.#sending.delete(sending)))
  }

  /** Renders the mail now, and sends it from a job, with retries. Inside a transaction, it is sent only after the commit. */
  async sendLater(mail: Mail, options?: LaterOptions): Promise<Result<Enqueued, MailFailure>> {
    const { jobs } = this.#options
    if (!jobs) throw new KilonovaError('KN_BAD_OPTION', 'sendLater() needs jobs: createMailer({ jobs }).')
    return jobs.write(async () => {
      const message = await this.#prepare(mail)
      if (!message.ok) return this.#logged(message)
      return { ok: true, value: await jobs.enqueue(this.#job, toStored(message.value), options) }
    })
  }

  /** A link to a path of the app, from its `url`. Templates have it as the filter `url_to`. */
  urlTo(path: string): string {
    const url = this.#app?.url
    if (url === undefined)
      throw new KilonovaError(
        'KN_BAD_OPTION',
        'Links in mail need createApp({ url }), with the mailer or its jobs among the services.',
      )
    if (String(path).includes(REDACTED)) throw unrevealed()
    if (typeof path === 'string' && path.startsWith('/')) return new URL(url + path).href
    throw new KilonovaError('KN_BAD_VALUE', 'A link in mail is made from a path that starts with "/".')
  }

  /** Checks that mail could be sent, without connecting. Its app or its jobs call this. */
  async start(context?: ServiceContext): Promise<void> {
    if (context) this[joinApp](context)
    this.#checkForProduction()
    if (this.#settings.isSmtp) await loadClient()
  }

  /** Waits for the mail that is being sent, and closes the connections. */
  async stop(): Promise<void> {
    await Promise.allSettled(this.#sending)
    await this.#settings.transport?.close?.()
  }

  /** @internal */
  [joinApp](context: ServiceContext): void {
    if (this.#app?.serve === context.serve) return
    this.#app = context
    if (this.#settings.transport || context.environment !== 'development') return
    context.serve(this.#mailboxPath, async (req) =>
      (await import('./mailbox.ts')).showMailbox(req, this.#mailboxPath, this.sent, context.url),
    )
  }

  get #mailboxPath(): string {
    const { name } = this.#settings
    return name === 'mail' ? '/_mailbox' : `/_mailbox-${name}`
  }

  get #environment(): string {
    return this.#app?.environment ?? resolveEnvironment()
  }

  get #log(): Logger {
    return this.#app?.log ?? createLogger({ format: this.#environment === 'production' ? 'json' : 'pretty' })
  }

  #checkForProduction(): void {
    if (this.#settings.transport || this.#environment !== 'production') return
    throw new KilonovaError(
      'KN_BAD_OPTION',
      'In production, mail needs somewhere to go. Give createMailer() the url of an SMTP server, or a transport; or set NODE_ENV=development.',
    )
  }

  #views(): EngineSettings {
    const given = this.#options.views ?? (this.#app?.views as ViewOptions | undefined) ?? {}
    const settings = resolveViewSettings(given, this.#environment !== 'development')
    return { ...settings, filters: { url_to: (path: string) => this.urlTo(path), ...settings.filters } }
  }

  async #prepare(mail: Mail): Promise<Result<Message, MailFailure>> {
    this.#checkForProduction()
    const result = await toMessage(mail, this.#settings.from, this.#render)
    return result.ok
      ? result
      : { ok: false, error: { reason: 'invalid', message: result.error, accepted: [], rejected: [] } }
  }

  /** A result that nobody reads must not be the only trace of a lost mail. */
  #logged<T>(result: Result<T, MailFailure>): Result<T, MailFailure> {
    if (!result.ok)
      this.#log.warn({ reason: result.error.reason }, `A mail was not sent to all: ${result.error.message}`)
    return result
  }

  async #deliver(message: Message, signal: AbortSignal | undefined): Promise<Result<Sent, MailFailure>> {
    const { transport, timeoutMs } = this.#settings
    if (!transport) return this.#keep(message)
    const send = (limit: AbortSignal) =>
      untilAborted(Promise.resolve(transport.send(message, { signal: limit, mime: () => toMime(message) })), limit)
    try {
      const rejected = await this.#slots.use(signal, () => withLimits('Sending the mail', { signal, timeoutMs }, send))
      return outcomeOf(message, readRejections(message, rejected))
    } catch (error) {
      if (codeOf(error) === 'KN_MISSING_PEER') throw error
      return unavailable(message, error)
    }
  }

  #keep(message: Message): Result<Sent, MailFailure> {
    this.#checkForProduction()
    this.sent.push(message)
    if (this.#environment === 'development') {
      if (this.sent.length > MAILBOX_SIZE) this.sent.shift()
      const place = this.#app
        ? `Read it at ${this.#mailboxPath}`
        : "To read it, list the mailer among the app's services"
      this.#log.info({ to: message.recipients }, `A mail was kept, and not sent. ${place}`)
    }
    return outcomeOf(message, [])
  }
}

/** Nothing connects until a mail is sent. */
export function createMailer(options: MailerOptions = {}): Mailer {
  return new Mailer(options)
}
