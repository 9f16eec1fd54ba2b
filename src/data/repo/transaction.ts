import { setTimeout as sleep } from 'node:timers/promises'
import { KilonovaError } from '../../base/error.ts'
import { checkOptions, oneOf, wholeNumber } from '../../base/options.ts'
import type { Result } from '../../base/result.ts'
import { unitOfWork } from '../../contracts/unit-of-work.ts'
import { type Connection, DatabaseError } from '../driver/driver.ts'
import type { Company } from '../sql/sql.ts'
import type { Gateway } from './gateway.ts'
import { AlreadyFailed, Scope } from './scope.ts'

const ISOLATION_LEVELS = ['read committed', 'repeatable read', 'serializable'] as const

export interface TransactionOptions {
  isolation?: (typeof ISOLATION_LEVELS)[number]
  /** How often to run the callback again after a serialization failure or a deadlock. Default 0. */
  retries?: number
}

interface Commands {
  begin: string
  commit: string
  rollback: readonly string[]
}

function commandsFor(depth: number, isolation: string | undefined): Commands {
  if (depth === 1)
    return {
      begin: isolation ? `begin isolation level ${isolation}` : 'begin',
      commit: 'commit',
      rollback: ['rollback'],
    }
  const savepoint = `savepoint kilonova_${depth}`
  return {
    begin: savepoint,
    commit: `release ${savepoint}`,
    rollback: [`rollback to ${savepoint}`, `release ${savepoint}`],
  }
}

interface Job<T> {
  readonly work: () => unknown
  /** What the callback's value means. A failure rolls the transaction back. */
  readonly judge: (value: unknown) => Result<T>
  readonly isolation: string | undefined
}

/** One try, from BEGIN to COMMIT or ROLLBACK. Effects that wait for the commit are handed back with the result. */
async function attempt<T>(
  gateway: Gateway,
  connection: Connection,
  parent: Scope | undefined,
  { work, judge, isolation }: Job<T>,
) {
  const scope = new Scope(gateway, connection, (parent?.depth ?? 0) + 1)
  const { begin, commit, rollback } = commandsFor(scope.depth, isolation)
  const control = (text: string, company?: Company) => {
    const sent = gateway.send(connection, { text, parameters: [], company })
    if (!parent) return sent
    return sent.catch((error) => {
      parent.fail(error)
      throw error
    })
  }

  // A savepoint cannot travel with a statement: cancelled together, there would be none to roll back to.
  await control(begin, parent ? undefined : 'next')
  let value: T | undefined
  let thrown: { error: unknown } | undefined
  try {
    const result = judge(await unitOfWork.run(scope, work))
    if (result.ok) value = result.value
    else scope.failure = { error: result.error }
  } catch (error) {
    if (!(error instanceof AlreadyFailed && error.scope === scope)) thrown = { error }
  }

  // Statements that were started and not awaited finish first, and their failures count.
  const settling = scope.settle()
  if (settling) await settling
  try {
    const failure = thrown ?? scope.failure
    if (failure) {
      // If ROLLBACK fails the connection is gone, and the server has rolled back by itself.
      for (const text of rollback) await control(text).catch(() => {})
      if (thrown) throw thrown.error
      return { result: { ok: false, error: failure.error } as const, effects: [] }
    }
    if ((await control(commit)).command === 'ROLLBACK')
      throw new KilonovaError('KN_TRANSACTION', 'The database rolled the transaction back.')
    scope.state = 'kept'
    return { result: { ok: true, value: value as T } as const, effects: scope.effects }
  } finally {
    if (scope.state === 'open') scope.state = 'undone'
    scope.turn.release()
  }
}

/** The commit has happened, so a failure here is logged: thrown, it would look like a rollback. */
export async function runEffect(gateway: Gateway, effect: () => unknown): Promise<void> {
  try {
    await effect()
  } catch (err) {
    gateway.settings.log.error({ err }, 'An afterCommit callback failed')
  }
}

async function once<T>(gateway: Gateway, job: Job<T>): Promise<Result<T>> {
  const parent = gateway.scope
  let ended: Awaited<ReturnType<typeof attempt<T>>>
  if (parent)
    ended = await parent.nest(() => attempt(gateway, parent.connection, parent, job), gateway.settings.connectionWaitMs)
  else {
    const connection = await gateway.reserve()
    try {
      ended = await attempt(gateway, connection, undefined, job)
    } finally {
      connection.release()
    }
  }
  // A savepoint's effects wait in turn for the transaction around it.
  for (const effect of ended.effects) if (!parent?.defer(effect)) await runEffect(gateway, effect)
  return ended.result
}

const isRetryable = (error: unknown) =>
  error instanceof DatabaseError && (error.sqlState === '40001' || error.sqlState === '40P01')

async function retrying<T>(gateway: Gateway, job: Job<T>, retries: number): Promise<Result<T>> {
  for (let tries = 0; ; tries++) {
    try {
      const result = await once(gateway, job)
      if (result.ok || tries === retries || !isRetryable(result.error)) return result
    } catch (error) {
      if (tries === retries || !isRetryable(error)) throw error
    }
    await sleep(Math.random() * Math.min(200, 5 * 2 ** tries))
  }
}

async function withOptions<T>(gateway: Gateway, job: Job<T>, options: TransactionOptions): Promise<Result<T>> {
  checkOptions('transaction()', options, ['isolation', 'retries'])
  const { isolation, retries = 0 } = options
  oneOf('isolation', isolation, ISOLATION_LEVELS)
  if ((wholeNumber('retries', retries, 0) > 0 || isolation) && gateway.scope?.depth) {
    throw new KilonovaError(
      'KN_TRANSACTION',
      'A nested transaction is a savepoint. Give isolation and retries to the outermost one.',
    )
  }
  return retrying(gateway, { ...job, isolation }, retries)
}

export function transaction<T>(
  gateway: Gateway,
  work: () => T | PromiseLike<T>,
  options?: TransactionOptions,
  judge: Job<T>['judge'] = (value) => ({ ok: true, value: value as T }),
): Promise<Result<T>> {
  const job = { work, judge, isolation: undefined }
  return options === undefined ? once(gateway, job) : withOptions(gateway, job, options)
}

/** Fails the surrounding transaction with `error`, and leaves its callback. */
export function rollBack(gateway: Gateway, error: unknown): never {
  const { scope } = gateway
  if (!scope?.depth || scope.state !== 'open')
    throw new KilonovaError('KN_TRANSACTION', 'rollback() can only be called inside transaction().')
  scope.failure = { error }
  throw new AlreadyFailed(scope)
}

/** A result's value. A failure becomes the surrounding transaction's, and leaves its callback. */
export function valueOrRollBack<T>(gateway: Gateway, result: Result<T>): T {
  return result.ok ? result.value : rollBack(gateway, result.error)
}

/** For a write of several statements: all or nothing, with a failure that is a value coming back as one. */
export async function atomically<T, Failure>(
  gateway: Gateway,
  work: () => Promise<Result<T, Failure>>,
): Promise<Result<T, Failure>> {
  let outcome: Result<T, Failure> | undefined
  const result = await transaction(gateway, async () => {
    outcome = await work()
    return valueOrRollBack(gateway, outcome)
  })
  if (result.ok) return result
  if (outcome?.ok === false) return outcome
  throw result.error
}
