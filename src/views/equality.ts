// To Liquid, a date is an object without keys, which is `blank`, and a bigint equals no number. Rows hold both.
import { CaseTag, type Context, defaultOperators, type Emitter, evalToken, toValue } from 'liquidjs'

/** The answer may come from a generator, so it is only ever passed on or yielded. */
type Test = (left: unknown, right: unknown) => unknown

function comparable(value: unknown): unknown {
  if (value instanceof Date) return value.toJSON()
  return typeof value === 'bigint' && Number.isSafeInteger(Number(value)) ? Number(value) : value
}

const theirs = defaultOperators as Record<'==' | '!=' | 'contains', Test> // These take no context.

const equals: Test = (left, right) => theirs['=='](comparable(left), comparable(right))

export const OPERATORS = {
  ...defaultOperators,
  '==': equals,
  '!=': (left: unknown, right: unknown) => theirs['!='](comparable(left), comparable(right)),
  contains: (left: unknown, right: unknown) =>
    Array.isArray(left) ? theirs.contains(left.map(comparable), comparable(right)) : theirs.contains(left, right),
} as typeof defaultOperators

/** Each `when` that equals the subject is rendered, and `else` if none does. */
export class Case extends CaseTag {
  override *render(context: Context, emitter: Emitter): Generator<unknown, void, unknown> {
    const { lenientIf } = context.opts
    const subject = yield toValue(yield this.value.value(context, lenientIf))
    let isMatched = false
    for (const { values, templates } of this.branches) {
      let matches = false
      for (const token of values) matches ||= Boolean(yield equals(subject, yield evalToken(token, context, lenientIf)))
      if (matches) yield this.liquid.renderer.renderTemplates(templates, context, emitter)
      isMatched ||= matches
    }
    if (!isMatched) yield this.liquid.renderer.renderTemplates(this.elseTemplates, context, emitter)
  }
}
