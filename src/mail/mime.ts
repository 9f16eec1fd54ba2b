import { loadPeer } from '../base/project/optional-peer.ts'
import type { Message } from './message.ts'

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
