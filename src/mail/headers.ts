import { isPlainObject } from '../base/json.ts'
import { oneLine, readContact } from './address.ts'
import { badMail, textIn } from './mistakes.ts'

export type Headers = Readonly<Record<string, string>>

/** These come from the mail's other parts. */
const OWN_HEADERS =
  /^(from|to|cc|bcc|reply-to|subject|date|message-id|mime-version|content-(type|transfer-encoding|disposition|id))$/i

export function readHeaders(given: Headers): Headers {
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

export function flawIn(subject: string, headers: Headers): string | undefined {
  return hasLongWord(subject) ? `The subject ${TOO_LONG}` : Object.entries(headers).map(flawOfHeader).find(Boolean)
}
