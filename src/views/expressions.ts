import { type Context, type Expression, evalToken, type Filter, type Token, TypeGuards } from 'liquidjs'
import { settle, whenReady } from './settle.ts'

// Liquid's expressions as closures. Each takes a short way for plain values, and leaves all others to LiquidJS.

/** Gives a value, or a promise of it. */
export type Reader = (context: Context) => unknown

/** LiquidJS computes these for a value that lacks them. */
const COMPUTED = ['size', 'first', 'last']

interface Scopes {
  findScope(name: string): unknown
}

/** Whether LiquidJS would read this object's own properties as they are, and would neither wait for it nor run it. */
function isInert(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  const { toLiquid, then, next } = value as Record<string, unknown>
  return toLiquid === undefined && then === undefined && typeof next !== 'function'
}

function pathReader(path: readonly string[]): Reader {
  const [root = ''] = path
  const rests = path.map((_, index) => path.slice(index))
  return (context) => {
    let value = (context as unknown as Scopes).findScope(root)
    for (let index = 0; index < path.length; index++) {
      const name = path[index] as string
      const rest = rests[index] as string[]
      // The scope itself is never waited for, even if it has a variable called `then`.
      if (!isInert(value) || !Object.hasOwn(value, name))
        return index === 0 ? readRest(context, value, rest) : readLater(context, value, rest)
      const owner = value
      value = owner[name]
      if (typeof value === 'function') value = value.call(owner)
    }
    return settle(value)
  }
}

const readRest = (context: Context, value: unknown, rest: string[]): unknown =>
  settle(context._getFromScope(value, rest))

const readLater = (context: Context, value: unknown, rest: string[]): unknown =>
  whenReady(settle(value), context, (ready) => readRest(context, ready, rest))

function operandReader(token: Token): Reader {
  if ('content' in token) return () => token.content
  const path: unknown[] | undefined = TypeGuards.isPropertyAccessToken(token) ? token.literalPath : undefined
  const isPlain = path?.every((name) => typeof name === 'string' && !COMPUTED.includes(name))
  return isPlain ? pathReader(path as string[]) : (context) => settle(evalToken(token, context))
}

type Simple = string | number | boolean

const isSimple = (value: unknown): value is Simple =>
  typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean'

const COMPARISONS: Readonly<Record<string, (left: Simple, right: Simple) => boolean>> = {
  '==': (left, right) => left === right,
  '!=': (left, right) => left !== right,
  '<': (left, right) => left < right,
  '<=': (left, right) => left <= right,
  '>': (left, right) => left > right,
  '>=': (left, right) => left >= right,
}

function comparisonReader(left: Reader, operator: string, right: Reader): Reader | undefined {
  const compare = COMPARISONS[operator]
  if (!compare) return undefined
  const withLeft = (first: unknown, context: Context) =>
    whenReady(right(context), context, (second) => {
      if (isSimple(first) && isSimple(second)) return compare(first, second)
      const general = context.opts.operators[operator] as (left: unknown, right: unknown, context: Context) => unknown
      return settle(general(first, second, context))
    })
  return (context) => whenReady(left(context), context, withLeft)
}

function expressionReader(expression: Expression): Reader {
  const { postfix } = expression
  const [first, second, third] = postfix
  if (first && postfix.length === 1) return operandReader(first)
  const isPair = first && second && postfix.length === 3 && ![first, second].some(TypeGuards.isOperatorToken)
  const comparison =
    isPair &&
    TypeGuards.isOperatorToken(third) &&
    comparisonReader(operandReader(first), third.operator, operandReader(second))
  return comparison || ((context) => settle(expression.evaluate(context)))
}

/** An expression, and the filters that it passes through. */
export function valueReader(expression: Expression, filters: readonly Filter[]): Reader {
  return filters.reduce<Reader>((read, filter) => {
    const apply = (value: unknown, context: Context) => settle(filter.render(value, context))
    return (context) => whenReady(read(context), context, apply)
  }, expressionReader(expression))
}
