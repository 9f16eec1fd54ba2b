/** Characters of events that may wait for one reader. */
const MAX_WAITING = 8 * 1024 * 1024

interface Item {
  event: string
  data: string
}

/** Holds events for one reader. A reader that falls too far behind is ended, and a browser then reconnects. */
export class EventQueue implements AsyncIterableIterator<Item> {
  readonly #leave: () => void
  #items: Item[] = []
  #size = 0
  #ended = false
  #wake: (() => void) | undefined

  constructor(leave: () => void) {
    this.#leave = leave
  }

  push(item: Item): void {
    if (this.#size > MAX_WAITING) return void this.return()
    this.#size += item.data.length + item.event.length
    this.#items.push(item)
    this.#wake?.()
  }

  async next(): Promise<IteratorResult<Item, undefined>> {
    if (this.#items.length === 0 && !this.#ended) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve
      })
    }
    const value = this.#items.shift()
    if (!value) return { done: true, value }
    this.#size -= value.data.length + value.event.length
    return { done: false, value }
  }

  async return(): Promise<IteratorResult<Item, undefined>> {
    this.#ended = true
    this.#items = []
    this.#leave()
    this.#wake?.()
    return { done: true, value: undefined }
  }

  [Symbol.asyncIterator](): this {
    return this
  }
}
