import { messageOf } from '../base/error.ts'
import type { Result } from '../base/result.ts'
import type { Message } from './message.ts'

export interface Rejection {
  readonly address: string
  /** Whether it would be refused again, as by SMTP's 5xx. */
  readonly permanent: boolean
  readonly message: string
}

/** A way to hand mail over, such as a provider's HTTP API. `mailTransportContract` tests one. */
export interface MailTransport {
  /**
   * Sends to `message.recipients` and nobody else, and gives those that were refused. A throw means that nobody got it,
   * and that a later try may work. `mime()` gives the whole message as SMTP would carry it, and needs nodemailer.
   */
  send(message: Message, extras: { signal: AbortSignal; mime(): Promise<Buffer> }): Promise<readonly Rejection[] | void>
  close?(): unknown
}

export interface MailFailure {
  /** The mail has a bad address, some recipients were refused, or the server could not be used. */
  readonly reason: 'invalid' | 'rejected' | 'unavailable'
  readonly message: string
  /** Those who got it all the same. */
  readonly accepted: readonly string[]
  readonly rejected: readonly Rejection[]
}

export interface Sent {
  readonly messageId: string
  readonly accepted: readonly string[]
}

export const summaryOf = (rejected: readonly Rejection[]): string =>
  rejected.map(({ address, message }) => `${address} was refused: ${message}`).join('; ')

export function outcomeOf(
  { messageId, recipients }: Message,
  rejected: readonly Rejection[],
): Result<Sent, MailFailure> {
  const accepted = recipients.filter((recipient) => !rejected.some(({ address }) => address === recipient))
  if (rejected.length === 0) return { ok: true, value: { messageId, accepted } }
  return { ok: false, error: { reason: 'rejected', message: summaryOf(rejected), accepted, rejected } }
}

export function unavailable({ recipients }: Message, error: unknown): Result<never, MailFailure> {
  const message = messageOf(error)
  const rejected = recipients.map((address) => ({ address, permanent: false, message }))
  return { ok: false, error: { reason: 'unavailable', message, accepted: [], rejected } }
}

const isRejection = (item: Partial<Rejection> | null) =>
  typeof item?.address === 'string' && typeof item.permanent === 'boolean'

/** After any other answer it is not known who got the mail, so it must not be sent again unasked. */
export function readRejections({ recipients }: Message, answer: unknown): readonly Rejection[] {
  if (answer === undefined) return []
  const own = (address: string) =>
    recipients.find((each) => each === address) ??
    recipients.find((each) => each.toLowerCase() === address.toLowerCase())
  if (Array.isArray(answer) && answer.every((item) => isRejection(item) && own(item.address)))
    return answer.map((item) => ({ ...item, address: own(item.address) }))
  const message =
    'The transport must give nothing, or a list of { address, permanent, message } for some of the recipients.'
  return recipients.map((address) => ({ address, permanent: true, message }))
}
