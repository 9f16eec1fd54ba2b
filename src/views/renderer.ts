import {
  type Context,
  type Emitter,
  IfTag,
  isTruthy,
  LiquidError,
  Output,
  RenderError,
  type Template,
  TypeGuards,
  toValue,
  UnlessTag,
} from 'liquidjs'
import { escapeHtml } from '../http/replies/html.ts'
import { valueReader } from './expressions.ts'
import { isPending, settle, whenReady } from './settle.ts'

// Turns LiquidJS's parse tree into closures, once. Text, outputs and conditions become closures of our own. Every other
// tag runs its own code, which comes back here for the templates inside it.

/** Writes to the emitter. It gives a promise if it has yet to finish. */
type Step = (context: Context, emitter: Emitter) => unknown

function unescaped(given: unknown): string {
  const value: unknown = toValue(given)
  return Array.isArray(value) ? value.map(unescaped).join('') : String(value ?? '')
}

class Page implements Emitter {
  buffer = ''

  write(value: unknown): void {
    this.buffer += typeof value === 'string' ? value : unescaped(value)
  }
}

const write = (value: unknown, emitter: Emitter) => emitter.write(value)
const writeIfAny = (value: unknown, emitter: Emitter) => void (value && emitter.write(value))

function tagStep(template: Template): Step {
  return (context, emitter) => whenReady(settle(template.render(context, emitter)), emitter, writeIfAny)
}

function outputStep(output: Output): Step {
  const { initial, filters } = output.value
  // Unless the last filter is `raw`, LiquidJS has added the one that escapes.
  const escaping = filters.at(-1)
  if (!escaping || escaping.raw) return tagStep(output)
  const read = valueReader(initial, filters.slice(0, -1))
  return (context, emitter) => {
    const value = read(context)
    if (typeof value === 'string') emitter.buffer += escapeHtml(value)
    else if (typeof value === 'number') emitter.buffer += value
    else return whenReady(value, emitter, (ready) => write(escaping.render(ready, context), emitter))
    return undefined
  }
}

function conditionStep({ branches, elseTemplates = [] }: IfTag | UnlessTag): Step {
  return branches.reduceRight<Step>((otherwise, branch) => {
    const read = valueReader(branch.value.initial, branch.value.filters)
    const holds = 'test' in branch ? (branch as UnlessTag['branches'][number]).test : isTruthy
    const body = sequence(branch.templates)
    return (context, emitter) => {
      const value = read(context)
      if (!isPending(value)) return (holds(value, context) ? body : otherwise)(context, emitter)
      return whenReady(value, context, (ready) => (holds(ready, context) ? body : otherwise)(context, emitter))
    }
  }, sequence(elseTemplates))
}

function stepFor(template: Template): Step {
  if (template instanceof Output) return outputStep(template)
  if (template instanceof IfTag || template instanceof UnlessTag) return conditionStep(template)
  if (!TypeGuards.isHTMLToken(template.token)) return tagStep(template)
  const text = template.token.getContent()
  return (_context, emitter) => {
    emitter.buffer += text
  }
}

function sequence(templates: readonly Template[]): Step {
  const steps = templates.map(stepFor)

  /** The error gets the file and line of the innermost template. */
  function fail(error: unknown, index: number): never {
    throw LiquidError.is(error) ? error : new RenderError(error as Error, templates[index] as Template)
  }

  const isLeaving = (context: Context) => context.breakCalled || context.continueCalled

  function resume(pending: PromiseLike<unknown>, context: Context, emitter: Emitter, index: number): unknown {
    return pending.then(
      () => (isLeaving(context) ? undefined : runFrom(context, emitter, index + 1)),
      (error) => fail(error, index),
    )
  }

  function runFrom(context: Context, emitter: Emitter, start = 0): unknown {
    let index = start
    try {
      for (; index < steps.length; index++) {
        const pending = (steps[index] as Step)(context, emitter)
        if (pending !== undefined) return resume(pending as PromiseLike<unknown>, context, emitter, index)
        if (isLeaving(context)) break
      }
      return undefined
    } catch (error) {
      fail(error, index)
    }
  }
  return runFrom
}

/** Past this depth, as in a long thread of replies, rendering goes on from an empty stack. */
const MAX_DEPTH = 100

const bufferOf = (_: unknown, emitter: Emitter) => emitter.buffer

/** Stands in for LiquidJS's own `renderTemplates`. It gives the emitter's text, or a promise of it. */
export function createRenderer(): (templates: Template[], context: Context, emitter?: Emitter) => unknown {
  const compiled = new WeakMap<Template[], Step>()
  let depth = 0
  return function render(templates, context, emitter = new Page()): unknown {
    if (depth >= MAX_DEPTH) return Promise.resolve().then(() => render(templates, context, emitter))
    let run = compiled.get(templates)
    if (!run) {
      run = sequence(templates)
      compiled.set(templates, run)
    }
    depth++
    try {
      return whenReady(run(context, emitter), emitter, bufferOf)
    } finally {
      depth--
    }
  }
}
