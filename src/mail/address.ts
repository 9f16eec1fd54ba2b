import { domainToASCII } from 'node:url'
import { isPlainObject } from '../base/json.ts'

/** One mailbox: `ann@example.com`, `Ann <ann@example.com>`, or the two parts. A comma never makes two of it. */
export type Address = string | { readonly name?: string | null | undefined; readonly address: string }

export interface Contact {
  /** `''` if there is none. */
  readonly name: string
  /** With its domain in lower-case ASCII. */
  readonly address: string
}

/** Text for a header, in which a line break would start another. */
export const oneLine = (text: string): string =>
  text
    .toWellFormed()
    .replace(/[\p{Cc}\u2028\u2029]+/gu, ' ')
    .trim()

/** Without the quoted form, which no provider hands out and parsers disagree about. */
const LOCAL_PART = /^[\p{L}\p{M}\p{N}!#$%&'*+/=?^_`{|}~.-]+$/u
const DOMAIN = /^[\p{L}\p{M}\p{N}.-]+$/u
const LABEL = /^[a-z\d](?:[a-z\d-]{0,61}[a-z\d])?$/

function readAddress(text: string): string | undefined {
  const [local = '', given = '', ...rest] = text.trim().split('@')
  if (rest.length > 0 || text.length > 300 || !LOCAL_PART.test(local) || !DOMAIN.test(given)) return undefined
  const domain = domainToASCII(given)
  const address = `${local}@${domain}`
  // A reader would decode an encoded word, and show another address.
  const isWellFormed =
    !local.split('.').includes('') && !/=\?.*\?=/.test(local) && domain.split('.').every((label) => LABEL.test(label))
  // A last label of digits would be read as an IP address.
  return isWellFormed && !/(^|\.)\d+$/.test(domain) && Buffer.byteLength(address) <= 254 ? address : undefined
}

function partsOf(given: unknown): [name: unknown, address: unknown] {
  if (isPlainObject(given)) return [given.name ?? '', given.address]
  const [, name, address] =
    (typeof given === 'string' && /^("(?:[^"\\]|\\.)*"\s*|[^<>@]*)<([^<>]*)>$/.exec(given.trim())) || []
  return name === undefined
    ? ['', given]
    : [name.trim().replace(/^"(.*)"$/, (_all, inner) => inner.replace(/\\(.)/g, '$1')), address]
}

/** Even with each of its characters quoted, it fits in a header's line. */
const MAX_NAME = 400

/** A reader would decode what looks like an encoded word, even inside quotes, and show another name. */
const plainName = (name: string) => oneLine(name).replace(/=\?(?=\S*\?=)/g, '= ?')

/** `undefined` for anything but one address. */
export function readContact(given: unknown): Contact | undefined {
  const [name, text] = partsOf(given)
  const address = typeof text === 'string' ? readAddress(text) : undefined
  return address !== undefined && typeof name === 'string' && name.length <= MAX_NAME
    ? { name: plainName(name), address }
    : undefined
}
