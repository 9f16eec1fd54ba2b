import { setTimeout as sleep } from 'node:timers/promises'
import type { Listener } from '../http/listening/listener.ts'
import type { Pipeline } from '../pipeline/exchange.ts'
import type { Sockets } from '../realtime/sockets.ts'
import type { ShutdownOptions } from './options.ts'

const POLL_MS = 5
/** How long WebSocket clients get to answer the closing frame, and then their `close` callbacks to run. */
const GOODBYE_MS = 1000

async function waitUntil(
  isDone: () => boolean,
  limitMs: number,
  meanwhile?: (elapsedMs: number) => void,
): Promise<boolean> {
  const started = performance.now()
  while (!isDone() && performance.now() - started < limitMs) {
    await sleep(POLL_MS)
    meanwhile?.(performance.now() - started)
  }
  return isDone()
}

/**
 * Stops accepting, and waits for connections to close and actions to end; an action can outlive its client. WebSockets
 * close last, so that they get what those actions broadcast. Returns whether all that happened before the deadline.
 */
export async function drain(
  listeners: readonly Listener[],
  pipeline: Pipeline,
  sockets: Sockets,
  { idleMs, deadlineMs }: ShutdownOptions,
): Promise<boolean> {
  const started = performance.now()
  pipeline.draining = true
  for (const listener of listeners) listener.stopAccepting()
  const drained = await waitUntil(
    () => pipeline.active === 0 && listeners.every((listener) => listener.httpConnections === 0),
    deadlineMs,
    (elapsedMs) => {
      if (elapsedMs >= idleMs) for (const listener of listeners) listener.closeIdle()
    },
  )
  sockets.closeAll()
  await waitUntil(() => sockets.size === 0, GOODBYE_MS)
  for (const listener of listeners) listener.destroy()
  await waitUntil(() => sockets.size === 0, Math.max(GOODBYE_MS, deadlineMs - (performance.now() - started)))
  return drained
}
