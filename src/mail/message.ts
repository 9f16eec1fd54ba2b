// A mail as it is written, and the checked message that it becomes.
import { randomUUID } from 'node:crypto'
import { KilonovaError, kindOf } from '../base/error.ts'
import { isPlainObject } from '../base/json.ts'
import { checkOptions } from '../base/options.ts'
import type { Result } from '../base/result.ts'
import { mediaTypeFor } from '../http/headers/media-types.ts'
import { Html } from '../http/replies/html.ts'
import { type Address, type Contact, oneLine, readContact } from './address.ts'

type Addresses = Address | readonly Address[] | null | undefined

interface Attachment {
  readonly filename: string
  readonly content: string | Uint8Array
  /** Default: by the name's extension. */
  readonly contentType?: string | undefined
  /** Makes it an inline image, which the HTML shows with `src="cid:…"`. */
  readonly cid?: string | undefined
}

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
  readonly attachments: readonly { filename: string; content: Buffer; contentType: string; cid: string | undefined }[]
  readonly headers: Readonly<Record<string, string>>
}

export type Bodies = Pick<Message, 'text' | 'html'>

const BYTES = 'application/octet-stream'

const badMail = (problem: string) => new KilonovaError('KN_BAD_VALUE', `A mail's ${problem}.`)

function textIn(name: string, value: unknown): string {
  if (typeof value === 'string') return value
  throw badMail(`${name} must be text, and is ${kindOf(value)}`)
}

/** An attached mail may not be encoded (RFC 2046, 5.2.1), so SMTP would alter any that is not in its own form. */
const isUnfitMail = (type: string, content: Buffer) =>
  /^message\//i.test(type) &&
  !content
    .toString('latin1')
    .split('\r\n')
    .every((line) => /^[\t -~]{0,998}$/.test(line))

function readAttachment(given: Attachment): Message['attachments'][number] {
  if (!isPlainObject(given as unknown)) throw badMail('attachments must each be { filename, content }')
  checkOptions('An attachment', given, ['filename', 'content', 'contentType', 'cid'])
  const { content, cid } = given
  const filename = oneLine(textIn("attachment's filename", given.filename)) || 'attachment'
  const type = given.contentType ?? mediaTypeFor(filename) ?? BYTES
  if (typeof content !== 'string' && !(content instanceof Uint8Array))
    throw badMail(`attachment has ${kindOf(content)} as its content. Give text or bytes, as from await readFile()`)
  if (!/^(?!multipart\/)[\w.+-]+\/[\w.+-]+(; ?[\w-]+=("[\w .+-]*"|[\w.+-]+))*$/i.test(type))
    throw badMail("attachment's contentType must be a media type, such as image/png")
  if (cid !== undefined && !/^[\w.@+-]{1,200}$/.test(cid))
    throw badMail("attachment's cid may have letters, digits and . @ + - _")
  if (typeof content === 'string' && /charset=(?!"?utf-?8)/i.test(type) && /\P{ASCII}/u.test(content))
    throw badMail('attachment is text, which is sent as UTF-8. For another charset, give its bytes')
  const bytes = Buffer.from(content)
  if (isUnfitMail(type, bytes)) {
    if (!given.contentType) return { filename, content: bytes, contentType: BYTES, cid }
    throw badMail(
      `attachment of type ${type} must be ASCII in lines that end with CRLF. Leave the type out, to send it as a file`,
    )
  }
  const needsCharset = typeof content === 'string' && /^text\//i.test(type) && !/charset=/i.test(type)
  return { filename, content: bytes, contentType: needsCharset ? `${type}; charset=utf-8` : type, cid }
}

function checkImages({ html = '', attachments }: Pick<Message, 'html' | 'attachments'>): void {
  const cids = attachments.flatMap(({ cid }) => cid ?? [])
  if (new Set(cids).size < cids.length) throw badMail('attachments must each have a cid of their own')
  for (const [, cid = ''] of html.matchAll(/\ssrc=["']cid:([\w.@+-]+)["']/gi))
    if (!cids.includes(cid)) throw badMail(`HTML shows "cid:${cid}", which no attachment has as its cid`)
}

/** These come from the mail's other parts. */
const OWN_HEADERS =
  /^(from|to|cc|bcc|reply-to|subject|date|message-id|mime-version|content-(type|transfer-encoding|disposition|id))$/i

function readHeaders(given: NonNullable<Mail['headers']>): Message['headers'] {
  if (!isPlainObject(given)) throw badMail('headers must be an object of texts')
  return Object.fromEntries(
    Object.entries(given).map(([name, value]) => {
      if (!/^[a-z\d][\w-]*$/i.test(name) || OWN_HEADERS.test(name))
        throw badMail(`headers cannot have ${JSON.stringify(name)}, which is malformed or made from its other parts`)
      return [name, oneLine(textIn(`header ${name}`, value))]
    }),
  )
}

/** A header is folded only at a space, and SMTP takes no line of 1,000. */
const hasLongWord = (text: string) => text.split(' ').some((word) => word.length > 900)
const TOO_LONG = 'has a word of more than 900 characters.'

/** Why a header would not arrive as it was given. */
function flawOfHeader([name, text]: [string, string]): string | undefined {
  if (text === '') return `The header ${name} is empty.`
  if (hasLongWord(text)) return `The header ${name} ${TOO_LONG}`
  if (/^sender$/i.test(name)) return readContact(text) ? undefined : `The header ${name} must be one address.`
  // It would be encoded as a whole, which hides its brackets from the reader.
  return /<.*>/.test(text) && /\P{ASCII}/u.test(text)
    ? `The header ${name} has a part in <…>, so all of it must be ASCII.`
    : undefined
}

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
  checkImages(parts)
  if (!from || faults.length > 0)
    return {
      ok: false,
      error: `"${faults[0] ?? 'from'}" has an address that is empty or malformed, or several in one text.`,
    }
  const flaw = hasLongWord(parts.subject)
    ? `The subject ${TOO_LONG}`
    : Object.entries(parts.headers).map(flawOfHeader).find(Boolean)
  if (flaw) return { ok: false, error: flaw }
  const recipients = [...new Set([...parts.to, ...parts.cc, ...parts.bcc].map(({ address }) => address))]
  if (recipients.length === 0) return { ok: false, error: 'The mail has no recipient.' }
  const messageId = `<${randomUUID()}@${from.address.split('@')[1]}>`
  return { ok: true, value: { messageId, date: new Date().toISOString(), recipients, from, ...parts } }
}
