import { setTimeout as sleep } from 'node:timers/promises'
import type { Listener } from '../http/listener.ts'
import type { Pipeline } from '../pipeline/exchange.ts'
import type { ShutdownOptions } from './options.ts'

const POLL_MS = 5

/**
 * Stops accepting, and waits for connections to close and actions to end; an action can outlive its client.
 * Returns whether that happened before the deadline. Either way, no connection is left.
 */
export async function drain(
  listeners: readonly Listener[],
  pipeline: Pipeline,
  { idleMs, deadlineMs }: ShutdownOptions,
): Promise<boolean> {
  const started = performance.now()
  const isBusy = () => pipeline.active > 0 || listeners.some((listener) => listener.connections > 0)
  pipeline.draining = true
  for (const listener of listeners) listener.stopAccepting()
  while (isBusy() && performance.now() - started < deadlineMs) {
    await sleep(POLL_MS)
    if (performance.now() - started >= idleMs) for (const listener of listeners) listener.closeIdle()
  }
  const drained = !isBusy()
  for (const listener of listeners) listener.destroy()
  return drained
}
