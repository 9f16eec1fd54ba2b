// A form or a query is a flat list of names and texts. This reads the lists and objects that their senders spell in it.

type Fields = Readonly<Record<string, unknown>>

const INDEX = /^\d{1,15}$/
/** Schemas walk values recursively. */
const MAX_DEPTH = 16

/** The steps in `[price][max]`. What is too deep, or is no run of brackets, stays whole as one key, and so is not lost. */
function stepsIn(brackets: string): string[] {
  if (!brackets.endsWith(']')) return [brackets]
  const steps = brackets.slice(1, -1).split('][')
  return steps.length > MAX_DEPTH ? [...steps.slice(0, MAX_DEPTH - 1), steps.slice(MAX_DEPTH - 1).join('][')] : steps
}

const formLists = new WeakSet<object>()
const numberedLists = new WeakSet<object>()

/** Whether a list was sent as `a[0]`, `a[1]`…, and so may as well be an object with those keys. */
export const wasNumbered = (list: object): boolean => numberedLists.has(list)

/** Marks a list as a form's, in which a blank item is an empty input and not a value. JSON's lists have no mark. */
export function asFormList<T>(list: T[]): T[] {
  formLists.add(list)
  return list
}

/** A form's list without its blanks, such as that of the hidden field ahead of checkboxes. Any other list is left whole. */
export function withoutBlanks(list: readonly unknown[]): readonly unknown[] {
  // A blank at a numbered place holds that place, or the items after it would move up.
  if (wasNumbered(list)) return list.slice(0, list.findLastIndex((item) => item !== '') + 1)
  return formLists.has(list) ? list.filter((item) => item !== '') : list
}

/** The platform's collections of fields hold nothing as properties. Any other value is given back. */
export function asFields<T>(given: T): T | Fields {
  // By its tag, since naming FormData would load all of fetch.
  const tag = (given as { [Symbol.toStringTag]?: string } | null | undefined)?.[Symbol.toStringTag]
  if (tag !== 'FormData' && tag !== 'URLSearchParams' && tag !== 'Map') return given
  const lists = new Map<string, unknown[]>()
  for (const [name, value] of given as Iterable<[string, unknown]>)
    if (!lists.get(name)?.push(value)) lists.set(name, asFormList([value]))
  return Object.fromEntries([...lists].map(([name, list]) => [name, list.length > 1 ? list : list[0]]))
}

/** Gives `target` a property that is worked out when it is read, and that fails only then. */
export function defineLazy(target: object, key: PropertyKey, get: () => unknown, enumerable = true): void {
  const set = (value: unknown) =>
    Object.defineProperty(target, key, { value, enumerable: true, writable: true, configurable: true })
  Object.defineProperty(target, key, { get, set, enumerable, configurable: true })
}

export const isLazy = (target: object, key: string): boolean =>
  Object.getOwnPropertyDescriptor(target, key)?.get !== undefined

/** The keys that have brackets, by the name before them. No value is read. */
export function bracketedKeys(fields: Fields): Map<string, string[]> | undefined {
  let found: Map<string, string[]> | undefined
  for (const key of Object.keys(fields)) {
    const opening = key.indexOf('[')
    if (opening < 1) continue
    const name = key.slice(0, opening)
    found ??= new Map()
    const keys = found.get(name)
    if (keys) keys.push(key)
    else found.set(name, [key])
  }
  return found
}

/**
 * What numbers in brackets are: positions, as in `lines[0]`, or keys, as in `qty[42]`. Only their reader knows, so for
 * one that does not say, they are positions if they count from 0 without a gap. Nothing is lost either way.
 */
export type Numbers = 'positions' | 'keys' | 'unknown'

export const isIndex = (key: string): boolean => INDEX.test(key)

/** Indexes only give the order, so a large one costs nothing. */
export const inOrder = (entries: readonly (readonly [string, unknown])[]): unknown[] =>
  entries.toSorted(([a], [b]) => Number(a) - Number(b)).map(([, value]) => value)

class Branch {
  readonly values: unknown[] = []
  readonly children = new Map<string, Branch>()
  isList = false
  /** Whether `tags[]` came after `tags[0]`, as for an item that a script added. */
  isAppended = false

  add([step, ...rest]: string[], value: unknown): void {
    if (step === undefined || (step === '' && rest.length === 0)) {
      this.isList ||= step === ''
      this.isAppended ||= this.children.size > 0
      for (const item of [value].flat()) this.values.push(item)
      return
    }
    const child = this.children.get(step) ?? new Branch()
    this.children.set(step, child)
    child.add(rest, value)
  }

  toValue(numbers: Numbers): unknown {
    const { values, children } = this
    if (children.size === 0) return this.isList || values.length > 1 ? asFormList(values) : values[0]
    const given = values.filter((value) => value !== '')
    const entries = [...children].map(([step, child]) => [step, child.toValue(numbers)] as const)
    const fits =
      numbers === 'positions' || this.isList
        ? isIndex
        : (step: string) => /^(0|[1-9]\d*)$/.test(step) && Number(step) < entries.length
    if (numbers !== 'keys' && entries.every(([step]) => fits(step))) {
      const list = asFormList(this.isAppended ? [...inOrder(entries), ...given] : [...given, ...inOrder(entries)])
      if (given.length === 0) numberedLists.add(list)
      return list
    }
    const object = Object.assign(Object.create(null), Object.fromEntries(entries))
    // Sent both as text and as an object: neither is dropped, and whatever expects one of them refuses the pair.
    return given.length > 0 ? [...given, object] : object
  }
}

const sentOrders = new WeakMap<Fields, readonly string[]>()

/** A map cannot say how `tags` and `tags[]` took turns. `names` is each field's, in the order sent. */
export function rememberOrder(fields: Fields, names: readonly string[]): void {
  sentOrders.set(fields, names)
}

/** The values of two keys as they were sent. */
function interleaved(fields: Fields, keys: readonly string[]): unknown[] {
  const queues = new Map(keys.map((key) => [key, [fields[key]].flat().reverse()]))
  const sent = (sentOrders.get(fields) ?? []).flatMap((key) => queues.get(key)?.splice(-1) ?? [])
  return [...sent, ...[...queues.values()].flatMap((rest) => rest.reverse())]
}

/** What `name` and its `keys` from {@link bracketedKeys} add up to. */
export function unbracketed(
  fields: Fields,
  name: string,
  keys: readonly string[],
  numbers: Numbers = 'unknown',
): unknown {
  const root = new Branch()
  const hasPlain = Object.prototype.propertyIsEnumerable.call(fields, name)
  const list = hasPlain ? keys.find((key) => key === `${name}[]`) : undefined
  if (list) root.add([''], interleaved(fields, [name, list]))
  else if (hasPlain) root.add([], fields[name])
  for (const key of keys) if (key !== list) root.add(stepsIn(key.slice(name.length)), fields[key])
  return root.toValue(numbers)
}

/**
 * A copy in which each name with brackets can be read both ways: as it was sent (`tags[]`) and as it was meant (`tags`).
 * `listed` says which show when the copy's keys are listed, as a strict schema does.
 */
export function withBothSpellings(
  fields: Fields,
  bracketed: ReadonlyMap<string, readonly string[]>,
  listed: 'sent' | 'meant' | 'both',
  numbersIn: (name: string) => Numbers = () => 'unknown',
): Fields {
  const copy = Object.create(null)
  for (const key of Object.keys(fields)) {
    if (isLazy(fields, key)) defineLazy(copy, key, () => fields[key])
    else copy[key] = fields[key]
  }
  for (const [name, keys] of bracketed) {
    const isListed = listed !== 'sent' || Object.prototype.propertyIsEnumerable.call(fields, name)
    defineLazy(copy, name, () => unbracketed(fields, name, keys, numbersIn(name)), isListed)
    if (listed === 'meant') for (const key of keys) Object.defineProperty(copy, key, { enumerable: false })
  }
  return copy
}
