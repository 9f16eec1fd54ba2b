/** Remembers what a pure function gave. Keys may come from clients, so all is forgotten when there are `max` of them. */
export function memo<Value>(compute: (key: string) => Value, max = 10_000): (key: string) => Value {
  const known = new Map<string, Value>()
  return (key) => {
    let value = known.get(key)
    if (value === undefined) {
      if (known.size >= max) known.clear()
      value = compute(key)
      // A copy, since a slice of a header would keep all of it alive.
      known.set(Buffer.from(key).toString(), value)
    }
    return value
  }
}
