import { Adopting } from '../../base/adopting.ts'

// JSON, lists and embeds can be edited in place. Each keeps the means to read it again, so that an edit can be told.

class Source extends Adopting {
  #again: () => unknown

  constructor(value: object, again: () => unknown) {
    super(value)
    this.#again = again
  }

  static of(value: unknown): (() => unknown) | undefined {
    return typeof value === 'object' && value !== null && #again in value ? value.#again : undefined
  }
}

function withSource(value: unknown, again: () => unknown): unknown {
  return typeof value === 'object' && value !== null && !Source.of(value) ? new Source(value, again) : value
}

export function remembering(read: (text: string) => unknown): (text: string) => unknown {
  return (text) => withSource(read(text), () => read(text))
}

/** `convert(value)`, which can be read again if `value` can. */
export function converted(value: unknown, convert: (value: unknown) => unknown): unknown {
  const again = Source.of(value)
  return again ? withSource(convert(value), () => convert(again())) : convert(value)
}

/** What a value was when the database gave it. Any other value is given back. */
export const asRead = (value: unknown): unknown => Source.of(value)?.() ?? value
