import { refusePromise } from '../../base/async/unawaited.ts'
import { KilonovaError } from '../../base/error.ts'
import type { Secret } from '../../base/secrets/secret.ts'
import { type BuiltInReply, genuine } from './reply.ts'

/** Markup that is safe to send. It is a reply, and a fragment for `html` and for templates. */
export class Html implements BuiltInReply<'html'> {
  readonly type = 'html'
  readonly markup: string

  constructor(markup: string) {
    this.markup = markup
  }

  get [genuine](): true {
    return true
  }

  toString(): string {
    return this.markup
  }
}

/** What `html` accepts. `null`, `undefined` and `false` print nothing, so `${shown && html`…`}` works. */
export type HtmlValue =
  string | number | bigint | boolean | null | undefined | Date | Secret<unknown> | Html | readonly HtmlValue[]

const SPECIAL = /["&'<>]/

export function escapeHtml(text: string): string {
  const first = text.search(SPECIAL)
  if (first === -1) return text
  let escaped = ''
  let copied = 0
  for (let index = first; index < text.length; index++) {
    const entity = entityFor(text.charCodeAt(index))
    if (entity === undefined) continue
    escaped += text.slice(copied, index) + entity
    copied = index + 1
  }
  return escaped + text.slice(copied)
}

function entityFor(code: number): string | undefined {
  switch (code) {
    case 0x22:
      return '&quot;'
    case 0x26:
      return '&amp;'
    case 0x27:
      return '&#39;'
    case 0x3c:
      return '&lt;'
    case 0x3e:
      return '&gt;'
    default:
      return undefined
  }
}

function toMarkup(value: HtmlValue): string {
  if (typeof value === 'string') return escapeHtml(value)
  if (value instanceof Html) return value.markup
  if (value === null || value === undefined || value === false) return ''
  if (value instanceof Date) return value.toISOString()
  refusePromise(value, 'html')
  if (!Array.isArray(value)) return escapeHtml(String(value))
  let markup = ''
  for (const item of value) markup += toMarkup(item)
  return markup
}

/** A tagged template that escapes every value in it. Put attribute values in quotes. */
export function html(strings: TemplateStringsArray, ...values: HtmlValue[]): Html {
  if (!Array.isArray(strings) || !('raw' in strings)) {
    throw new KilonovaError(
      'KN_BAD_REPLY',
      'html is a template tag: write html`…`. For markup you trust, use unsafeHtml().',
    )
  }
  let markup = strings[0] ?? ''
  for (let index = 0; index < values.length; index++) markup += toMarkup(values[index]) + strings[index + 1]
  return new Html(markup)
}

/** Marks text as markup without escaping it. Only for markup that you wrote or sanitised. */
export function unsafeHtml(markup: string): Html {
  refusePromise(markup, 'unsafeHtml()')
  return new Html(markup)
}
