// LiquidJS describes its work as generators, and its own runner makes a promise for each. This one waits only for a real promise.

type Steps = Generator<unknown, unknown, unknown>

/** As LiquidJS tells them, so a function with a `then` counts too. */
export const isPending = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function'

function isSteps(value: unknown): value is Steps {
  if (typeof value !== 'object' || value === null) return false
  const steps = value as Steps
  return typeof steps.next === 'function' && typeof steps.throw === 'function' && typeof steps.return === 'function'
}

function run(steps: Steps, first: IteratorResult<unknown>): unknown {
  let step = first
  while (!step.done) {
    let value: unknown
    try {
      value = settle(step.value)
    } catch (error) {
      step = steps.throw(error)
      continue
    }
    if (isPending(value))
      return Promise.resolve(value).then(
        (result) => run(steps, steps.next(result)),
        (error) => run(steps, steps.throw(error)),
      )
    step = steps.next(value)
  }
  return settle(step.value)
}

/** The result of LiquidJS's work, or a promise of it. Any other value is its own result. */
export function settle(work: unknown): unknown {
  return isSteps(work) ? run(work, work.next()) : work
}

/** Calls `next` with a value once it is there. `extra` spares a hot caller from making a closure. */
export function whenReady<Extra>(
  value: unknown,
  extra: Extra,
  next: (value: unknown, extra: Extra) => unknown,
): unknown {
  return isPending(value) ? Promise.resolve(value).then((ready) => next(ready, extra)) : next(value, extra)
}
