/**
 * `{ ...first, ...second }`, for hot paths. On Node.js 20, each key that is added to a spread makes a new hidden class,
 * which takes a microsecond and stays until a full collection.
 */
export function merged<First extends object, Second extends object>(first: First, second: Second): First & Second {
  // Assigned, this key would set the prototype.
  if (Object.hasOwn(first, '__proto__') || Object.hasOwn(second, '__proto__')) return { ...first, ...second }
  return Object.assign({}, first, second)
}
