import { KilonovaError } from '../base/error.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'
import { reveal, type Secret } from '../base/secrets/secret.ts'
import { declareDestination } from '../contracts/destinations.ts'
import type { Jobs } from '../jobs/jobs.ts'
import type { ViewOptions } from '../views/options.ts'
import { type Address, type Contact, readContact } from './address.ts'
import { smtpTransport } from './smtp.ts'
import { readSmtpUrl } from './smtp-url.ts'
import type { MailTransport } from './transport.ts'

export interface MailerOptions {
  /** An SMTP server: `smtp://user:password@host:587`, or `smtps://…:465`. */
  url?: string | Secret | undefined
  /** In place of `url`, such as for a provider's HTTP API. With neither, mail stays in the process, and production is refused. */
  transport?: MailTransport | undefined
  /** The sender of each mail that names none. */
  from?: Address | undefined
  /** For `sendLater`. */
  jobs?: Jobs | undefined
  /** The folder of templates, or that and more. Default: the app's. */
  views?: string | URL | ViewOptions | undefined
  /** How many mails are sent at once, and so the most connections. Default 5. */
  poolSize?: number | undefined
  /** The limit for handing one mail over. Default 60 s. */
  timeoutMs?: number | undefined
  /** The certificate, in PEM, of the private authority that signed the server's. */
  ca?: string | Buffer | undefined
  /** Names its queue, and keeps apart the mailers of one app. Default `mail`. */
  name?: string | undefined
}

export interface MailerSettings {
  readonly transport: MailTransport | undefined
  readonly isSmtp: boolean
  readonly from: Contact | undefined
  readonly poolSize: number
  readonly timeoutMs: number
  readonly name: string
}

function refuse(message: string): never {
  throw new KilonovaError('KN_BAD_OPTION', message)
}

export function resolveMailerSettings(options: MailerOptions): MailerSettings {
  checkOptions('createMailer()', options, [
    'url',
    'transport',
    'from',
    'jobs',
    'views',
    'poolSize',
    'timeoutMs',
    'ca',
    'name',
  ])
  const { transport, from, ca, name = 'mail' } = options
  const url = options.url ? reveal(options.url) : ''
  if (transport && (url || typeof transport.send !== 'function'))
    refuse('createMailer() takes a url, or a transport that has send().')
  if (!/^[\w-]{1,64}$/.test(name)) refuse('A mailer\'s name has at most 64 letters, digits, "_" and "-".')
  const server = url ? readSmtpUrl(url, ca !== undefined) : undefined
  if (server) declareDestination(`smtp://${new URL(url).hostname.toLowerCase()}:${server.port}`)
  return {
    transport: server ? smtpTransport(server, ca) : transport,
    isSmtp: server !== undefined,
    from:
      from === undefined
        ? undefined
        : (readContact(from) ?? refuse("from is one address, or { name: 'Shop', address }.")),
    poolSize: wholeNumber('poolSize', options.poolSize ?? 5),
    timeoutMs: wholeNumber('timeoutMs', options.timeoutMs ?? 60_000),
    name,
  }
}
