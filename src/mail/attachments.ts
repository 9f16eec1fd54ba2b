import { kindOf } from '../base/error.ts'
import { isPlainObject } from '../base/json.ts'
import { checkOptions } from '../base/options.ts'
import { mediaTypeFor } from '../http/headers/media-types.ts'
import { BYTES_TYPE } from '../http/replies/basic.ts'
import { oneLine } from './address.ts'
import { badMail, textIn } from './mistakes.ts'

export interface Attachment {
  readonly filename: string
  readonly content: string | Uint8Array
  /** Default: by the name's extension. */
  readonly contentType?: string | undefined
  /** Makes it an inline image, which the HTML shows with `src="cid:…"`. */
  readonly cid?: string | undefined
}

export interface Attached {
  filename: string
  content: Buffer
  contentType: string
  cid: string | undefined
}

/** An attached mail may not be encoded (RFC 2046, 5.2.1), so SMTP would alter any that is not in its own form. */
const isUnfitMail = (type: string, content: Buffer) =>
  /^message\//i.test(type) &&
  !content
    .toString('latin1')
    .split('\r\n')
    .every((line) => /^[\t -~]{0,998}$/.test(line))

export function readAttachment(given: Attachment): Attached {
  if (!isPlainObject(given as unknown)) throw badMail('attachments must each be { filename, content }')
  checkOptions('An attachment', given, ['filename', 'content', 'contentType', 'cid'])
  const { content, cid } = given
  const filename = oneLine(textIn("attachment's filename", given.filename)) || 'attachment'
  const type = given.contentType ?? mediaTypeFor(filename) ?? BYTES_TYPE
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
    if (!given.contentType) return { filename, content: bytes, contentType: BYTES_TYPE, cid }
    throw badMail(
      `attachment of type ${type} must be ASCII in lines that end with CRLF. Leave the type out, to send it as a file`,
    )
  }
  const needsCharset = typeof content === 'string' && /^text\//i.test(type) && !/charset=/i.test(type)
  return { filename, content: bytes, contentType: needsCharset ? `${type}; charset=utf-8` : type, cid }
}

export function checkImages(html: string, attachments: readonly Attached[]): void {
  const cids = attachments.flatMap(({ cid }) => cid ?? [])
  if (new Set(cids).size < cids.length) throw badMail('attachments must each have a cid of their own')
  for (const [, cid = ''] of html.matchAll(/\ssrc=["']cid:([\w.@+-]+)["']/gi))
    if (!cids.includes(cid)) throw badMail(`HTML shows "cid:${cid}", which no attachment has as its cid`)
}
