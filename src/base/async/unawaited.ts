import { KilonovaError } from '../error.ts'
import { isThenable } from './thenable.ts'

function forgotten(promise: PromiseLike<unknown>, subject: string, path: string): KilonovaError {
  // Nothing else waits for it, so its failure would end the process.
  if (promise instanceof Promise) promise.catch(() => {})
  return new KilonovaError(
    'KN_BAD_VALUE',
    `${subject} was given a promise${path && ` at ${path}`}. Add the missing await.`,
  )
}

/** For a place where a promise can only be a mistake, and would print as "[object Promise]" or as nothing. */
export function refusePromise(value: unknown, subject: string): void {
  if (isThenable(value)) throw forgotten(value, subject, '')
}

/** What `item` is, if JSON would drop its contents. */
function opaqueKind(item: object): string | undefined {
  if (item instanceof Map || item instanceof Set) return item.size > 0 ? `a ${item[Symbol.toStringTag]}` : undefined
  const isIterator = 'next' in item && (Symbol.iterator in item || Symbol.asyncIterator in item)
  return isIterator ? 'an iterator' : undefined
}

/** For a value on its way to JSON, where a promise, Map or Set at any depth would become `{}`. It walks the whole value. */
export function refusePromisesIn(value: unknown, subject: string): void {
  const seen = new Set<object>()
  const errors: KilonovaError[] = []
  function visit(item: unknown, path: string): void {
    if (typeof item !== 'object' || item === null || 'toJSON' in item || ArrayBuffer.isView(item) || seen.has(item))
      return
    seen.add(item)
    const kind = opaqueKind(item)
    if (isThenable(item)) errors.push(forgotten(item, subject, path))
    else if (kind) {
      const problem = `was given ${kind}${path && ` at ${path}`}, which JSON writes as {}. Make it a list or an object.`
      errors.push(new KilonovaError('KN_BAD_VALUE', `${subject} ${problem}`))
    } else for (const [key, inner] of Object.entries(item)) visit(inner, path ? `${path}.${key}` : key)
  }
  visit(value, '')
  if (errors[0]) throw errors[0]
}
