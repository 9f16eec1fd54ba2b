import { type Result, toResult } from '../../base/result.ts'
import type { MultiResult, Step } from '../multi.ts'
import type { Gateway } from './gateway.ts'
import { AlreadyFailed } from './scope.ts'
import { type TransactionOptions, transaction, valueOrRollBack } from './transaction.ts'

type Write = (action: Exclude<Step['action'], 'run'>, changeset: unknown) => Promise<Result<unknown>>

export async function runMulti(gateway: Gateway, steps: readonly Step[], write: Write, options?: TransactionOptions) {
  let completed: Record<string, unknown> = {}
  let step = ''
  const result = await transaction(
    gateway,
    async () => {
      completed = {} // A retry starts over.
      for (const { action, name, input } of steps) {
        step = name
        const value = typeof input === 'function' ? await input({ ...completed }) : await input
        const outcome = action === 'run' ? toResult(value) : await write(action, value)
        const produced = valueOrRollBack(gateway, outcome)
        // A write that failed inside the step, and was ignored there, is this step's failure.
        if (gateway.scope?.failure) throw new AlreadyFailed(gateway.scope)
        completed[name] = produced
      }
      return completed
    },
    options,
  )
  const ended: MultiResult<typeof completed, { step: string; error: unknown }> = result.ok
    ? result
    : { ok: false, step, error: result.error, completed }
  if (!ended.ok) gateway.scope?.fail(ended.error)
  return ended
}
