import { KilonovaError } from '../error.ts'
import { wholeNumber } from '../options.ts'

export interface TimeLimits {
  /** Cancels the work, with `KN_ABORTED`. */
  signal?: AbortSignal | undefined
  /** Cancels the work after this long, waiting included, with `KN_TIMEOUT`. */
  timeoutMs?: number | undefined
}

/** Gives `work` one signal for the caller's own and the time limit, whose reason is the error to throw. */
export async function withLimits<T>(
  subject: string,
  { signal, timeoutMs }: TimeLimits,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const limit = new AbortController()
  const abort = () =>
    limit.abort(new KilonovaError('KN_ABORTED', `${subject} was cancelled by its signal.`, { cause: signal?.reason }))
  const expire = () =>
    limit.abort(new KilonovaError('KN_TIMEOUT', `${subject} took longer than ${timeoutMs} ms (timeoutMs).`))
  if (signal?.aborted) abort()
  limit.signal.throwIfAborted()
  const timer = timeoutMs === undefined ? undefined : setTimeout(expire, wholeNumber('timeoutMs', timeoutMs))
  signal?.addEventListener('abort', abort)
  try {
    return await work(limit.signal)
  } finally {
    clearTimeout(timer)
    signal?.removeEventListener('abort', abort)
  }
}
