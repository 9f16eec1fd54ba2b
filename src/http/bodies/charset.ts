import { isUtf8 } from 'node:buffer'
import { TextDecoder } from 'node:util'
import { Refusal } from '../../base/refusal.ts'

const UTF8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })

// Browsers read ISO-8859-1 as windows-1252, which differs from it in bytes 0x80 to 0x9F. Some Node.js 20 and 22
// releases decode that range as control characters instead, so it is mapped here.
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ'

export type Decode = (bytes: Buffer) => string

/** A strict decoder for a charset label: bytes that do not fit are a 400, and never become U+FFFD. */
export function decoderFor(charset: string, subject: string): Decode {
  let decoder = UTF8
  try {
    if (charset !== 'utf-8') decoder = new TextDecoder(charset, { fatal: true, ignoreBOM: true })
  } catch {
    throw new Refusal(415, `The charset "${charset}" is not supported. Send UTF-8.`)
  }
  if (decoder.encoding === 'windows-1252') {
    return (bytes) =>
      bytes.toString('latin1').replace(/[\x80-\x9f]/g, (byte) => WINDOWS_1252.charAt(byte.charCodeAt(0) - 0x80))
  }
  // Browsers mean GB 18030 by GBK, and add a one-byte euro sign.
  if (decoder.encoding === 'gbk')
    return eitherOf(new TextDecoder('gb18030', { fatal: true }), strictly(decoder, subject))
  return strictly(decoder, subject)
}

function eitherOf(first: TextDecoder, second: Decode): Decode {
  return (bytes) => {
    try {
      return first.decode(bytes)
    } catch {
      return second(bytes)
    }
  }
}

function strictly(decoder: TextDecoder, subject: string): Decode {
  // For what browsers add to these two, Node.js may give control and private characters instead of an error.
  const isPartial = decoder.encoding === 'euc-kr' || decoder.encoding === 'big5'
  return (bytes) => {
    try {
      const text = decoder.decode(bytes)
      if (!isPartial || !/[\x80-\x9f\ue000-\uf8ff]/.test(text)) return text
    } catch {
      // It is refused below.
    }
    throw new Refusal(400, `The ${subject} is not valid ${decoder.encoding.toUpperCase()}.`)
  }
}

export const NOT_ASCII = /[\x80-\uffff]/

/** Node.js hands over a header's bytes one per character. Clients nearly always mean UTF-8, and else Latin-1. */
export function headerText(bytesAsText: string): string {
  if (!NOT_ASCII.test(bytesAsText) || /[\u0100-\uffff]/.test(bytesAsText)) return bytesAsText
  const bytes = Buffer.from(bytesAsText, 'latin1')
  return isUtf8(bytes) ? bytes.toString() : bytesAsText
}

/** Splits off a byte-order mark, which outranks a declared charset. */
export function readMark(bytes: Buffer): { charset: string; rest: Buffer } | undefined {
  if (bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) return { charset: 'utf-8', rest: bytes.subarray(3) }
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return { charset: 'utf-16le', rest: bytes.subarray(2) }
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return { charset: 'utf-16be', rest: bytes.subarray(2) }
  return undefined
}
