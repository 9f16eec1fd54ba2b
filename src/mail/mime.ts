import { loadPeer } from '../base/project/optional-peer.ts'
import type { Message } from './message.ts'

/** An attached mail may not be encoded (RFC 2046, 5.2.1), so one that SMTP would alter has to go as a plain file. */
const isUnfitMail = ({ contentType, content }: Message['attachments'][number]) =>
  /^message\//i.test(contentType) &&
  !content
    .toString('latin1')
    .split('\r\n')
    .every((line) => /^[\t -~]{0,998}$/.test(line))

/** nodemailer parses these by itself, and only from plain text. */
const REWRITTEN = /^(references|in-reply-to|sender)$/i

/** The message as it travels, without its Bcc. */
export async function toMime(message: Message): Promise<Buffer> {
  const { default: Composer } = await loadPeer(
    'nodemailer',
    'Sending mail',
    () => import('nodemailer/lib/mail-composer'),
  )
  const { encodeWord } = await import('nodemailer/lib/mime-funcs')
  // Unless it is encoded itself, a reader would decode what looks like an encoded word.
  const subject = message.subject.includes('=?') ? encodeWord(message.subject, 'B', 52) : message.subject
  const { messageId, from, to, cc, replyTo, text, html } = message
  // Some signers and providers misread a header that is folded before its first word.
  const headers = Object.entries(message.headers).map(([key, value]) => ({
    key,
    value: !REWRITTEN.test(key) && /^[ -~]{1,900}$/.test(value) ? { prepared: true, value } : value,
  }))
  const attachments = message.attachments.map((attachment) => ({
    ...attachment,
    contentType: isUnfitMail(attachment) ? 'application/octet-stream' : attachment.contentType,
    contentDisposition: attachment.cid ? 'inline' : 'attachment',
  }))
  return new Composer({
    ...{ messageId, from, subject, text, html, headers, attachments },
    date: new Date(message.date),
    to: [...to],
    cc: [...cc],
    replyTo: [...replyTo],
    disableFileAccess: true,
    disableUrlAccess: true,
  })
    .compile()
    .build()
}
