/** `JSON.stringify`, with a bigint written as a string of digits, since a JSON number would be rounded by its reader. */
export function toJson(value: unknown): string {
  try {
    return JSON.stringify(value) ?? 'null'
  } catch (error) {
    // A replacer halves the speed of every call, so only values that need one pay for it.
    if (!(error instanceof TypeError)) throw error
    return JSON.stringify(value, (_key, item) => (typeof item === 'bigint' ? item.toString() : item))
  }
}

/** True for `{}` and `Object.create(null)`, false for arrays and instances of classes. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  const prototype = Object.getPrototypeOf(value)
  return prototype === Object.prototype || prototype === null
}
