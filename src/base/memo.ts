/** Keys may come from clients, so all is forgotten when there are this many. */
const MAX_KEYS = 10_000

/** Remembers what a pure function gave. */
export function memo<Value>(compute: (key: string) => Value): (key: string) => Value {
  const known = new Map<string, Value>()
  return (key) => {
    let value = known.get(key)
    if (value === undefined) {
      if (known.size >= MAX_KEYS) known.clear()
      value = compute(key)
      // A copy, since a slice of a header would keep all of it alive.
      known.set(Buffer.from(key).toString(), value)
    }
    return value
  }
}
