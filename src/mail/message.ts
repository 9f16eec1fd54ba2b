// A mail as it is written, and the checked message that it becomes.
import { randomUUID } from 'node:crypto'
import { KilonovaError, kindOf } from '../base/error.ts'
import { isPlainObject } from '../base/json.ts'
import { checkOptions } from '../base/options.ts'
import type { Result } from '../base/result.ts'
import { Html } from '../http/replies/html.ts'
import { type Address, type Contact, oneLine, readContact } from './address.ts'
import { type Attached, type Attachment, checkImages, readAttachment } from './attachments.ts'
import { flawIn, readHeaders } from './headers.ts'
import { badMail, textIn } from './mistakes.ts'

type Addresses = Address | readonly Address[] | null | undefined

export interface Mail {
  readonly to?: Addresses
  readonly cc?: Addresses
  readonly bcc?: Addresses
  /** Default: the mailer's. */
  readonly from?: Address | undefined
  readonly replyTo?: Addresses
  readonly subject: string
  readonly text?: string | undefined
  /** Write it with `html`, which escapes its values. A string is taken for markup. */
  readonly html?: Html | string | undefined
  /** In place of `text` and `html`: `mail/welcome` renders `mail/welcome.text.liquid` and `mail/welcome.html.liquid`. */
  readonly template?: string | undefined
  readonly variables?: object | undefined
  readonly attachments?: readonly Attachment[] | undefined
  /** Further headers, such as `List-Unsubscribe`. */
  readonly headers?: Readonly<Record<string, string>> | undefined
}

/** A mail that is checked and rendered. No name, subject or header in it has a line break. */
export interface Message {
  /** With its angle brackets, and the same in every attempt. */
  readonly messageId: string
  /** In ISO 8601. */
  readonly date: string
  /** Who gets it now. In a second attempt these may be fewer than `to`, `cc` and `bcc` name. */
  readonly recipients: readonly string[]
  readonly from: Contact
  readonly to: readonly Contact[]
  readonly cc: readonly Contact[]
  readonly bcc: readonly Contact[]
  readonly replyTo: readonly Contact[]
  readonly subject: string
  readonly text: string | undefined
  readonly html: string | undefined
  readonly attachments: readonly Attached[]
  readonly headers: Readonly<Record<string, string>>
}

export type Bodies = Pick<Message, 'text' | 'html'>

async function bodiesOf(mail: Mail, render: (template: string, variables: object) => Promise<Bodies>): Promise<Bodies> {
  const { text, html, template, variables } = mail
  const isWritten = text !== undefined || html !== undefined
  if (isWritten === (template !== undefined) || (isWritten && variables !== undefined))
    throw badMail('body is either text and html, or a template and its variables')
  if (template !== undefined) return render(textIn('template', template), variables ?? {})
  return {
    text: text === undefined ? undefined : textIn('text', text),
    html: html === undefined ? undefined : html instanceof Html ? html.markup : textIn('html', html),
  }
}

/** A bad address may be what a user typed, so it is a failure. Any other fault is the programmer's, and throws. */
export async function toMessage(
  mail: Mail,
  sender: Contact | undefined,
  render: (template: string, variables: object) => Promise<Bodies>,
): Promise<Result<Message, string>> {
  if (!isPlainObject(mail as unknown))
    throw new KilonovaError('KN_BAD_VALUE', `A mail is an object, and this is ${kindOf(mail)}.`)
  checkOptions('A mail', mail, [
    'to',
    'cc',
    'bcc',
    'from',
    'replyTo',
    'subject',
    'text',
    'html',
    'template',
    'variables',
    'attachments',
    'headers',
  ])
  if (mail.from === undefined && !sender) throw badMail('sender is not known. Give createMailer() a from')
  const faults: string[] = []
  const contacts = (name: 'to' | 'cc' | 'bcc' | 'replyTo') =>
    Array.from(mail[name] == null ? [] : Array.isArray(mail[name]) ? mail[name] : [mail[name]], readContact).flatMap(
      (contact) => {
        if (!contact) faults.push(name)
        return contact ?? []
      },
    )
  const from = mail.from === undefined ? sender : readContact(mail.from)
  const parts = {
    to: contacts('to'),
    cc: contacts('cc'),
    bcc: contacts('bcc'),
    replyTo: contacts('replyTo'),
    subject: oneLine(textIn('subject', mail.subject)),
    attachments: [mail.attachments ?? []].flat().map(readAttachment),
    headers: readHeaders(mail.headers ?? {}),
    ...(await bodiesOf(mail, render)),
  }
  checkImages(parts.html ?? '', parts.attachments)
  if (!from || faults.length > 0)
    return {
      ok: false,
      error: `"${faults[0] ?? 'from'}" has an address that is empty or malformed, or several in one text.`,
    }
  const flaw = flawIn(parts.subject, parts.headers)
  if (flaw) return { ok: false, error: flaw }
  const recipients = [...new Set([...parts.to, ...parts.cc, ...parts.bcc].map(({ address }) => address))]
  if (recipients.length === 0) return { ok: false, error: 'The mail has no recipient.' }
  const messageId = `<${randomUUID()}@${from.address.split('@')[1]}>`
  return { ok: true, value: { messageId, date: new Date().toISOString(), recipients, from, ...parts } }
}
