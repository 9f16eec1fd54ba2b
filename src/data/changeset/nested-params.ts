import { isPlainObject } from '../../base/json.ts'
import { Invalid, NOT_AN_OBJECT, notOfType } from '../schema/field-type.ts'
import type { Data } from './state.ts'

/** What a form's `name[0][title]` or `name[title]` fields add up to. Any other spelling would be lost, so it is a fault. */
function fromBrackets(params: Data, name: string, many: boolean): Data[] | Invalid {
  const items = new Map<string, Record<string, unknown>>()
  const pattern = many ? /^\[(\d+)\]\[([^\]]+)\](.*)$/ : /^()\[([^\]]+)\](.*)$/
  const expected = `${name}${many ? '[0]' : ''}[field]`
  for (const key of Object.keys(params)) {
    if (!key.startsWith(`${name}[`) && !key.startsWith(`${name}.`)) continue
    const [, index, first, rest] = pattern.exec(key.slice(name.length)) ?? []
    if (index === undefined) return new Invalid('field_name', `must be sent as ${expected}`, { expected })
    const item = items.get(index) ?? Object.create(null)
    item[`${first}${rest}`] = params[key]
    items.set(index, item)
  }
  return [...items].sort(([a], [b]) => Number(a) - Number(b)).map(([, item]) => item)
}

/** The items that a client sent for an association or an embed, as JSON or as a form. `undefined` if it sent no word of it. */
export function nestedParams(params: Data, name: string, many: boolean): Data[] | Invalid | undefined {
  // A request's map also answers to `name` for `name[0]`, without listing it.
  const direct = Object.prototype.propertyIsEnumerable.call(params, name) ? params[name] : undefined
  // An empty hidden field says "none" for when a form has no items left.
  if (direct === undefined || direct === '') {
    const items = fromBrackets(params, name, many)
    return direct === '' || items instanceof Invalid || items.length > 0 ? items : undefined
  }
  if (direct === null) return []
  if (!many) return isPlainObject(direct) ? [direct] : NOT_AN_OBJECT
  return Array.isArray(direct) && direct.every(isPlainObject)
    ? direct
    : notOfType('objects', 'must be a list of objects')
}
