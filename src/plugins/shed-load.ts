import { numberOptions } from '../base/options.ts'
import { type Plugin, status } from '../index.ts'
import { pathPrefixes } from './path-prefixes.ts'

export interface ShedLoadOptions {
  /** How far the event loop may fall behind. Default 200. */
  maxDelayMs?: number
  /** Paths, with all below them, that are always served, such as liveness. */
  exclude?: readonly string[]
}

interface Clock {
  timer: NodeJS.Timeout
  lastTick: number
  /** How late the last tick was. */
  delayMs: number
}

const TICK_MS = 50

/** Answers 503 while the event loop is behind, so that some requests are served in time and not all of them late. Put it first. */
export function shedLoad({ exclude = [], ...given }: ShedLoadOptions = {}): Plugin {
  const { maxDelayMs } = numberOptions('shedLoad', { maxDelayMs: 200 }, given)
  const isExcluded = pathPrefixes('shedLoad.exclude', exclude)
  const overloaded = status(503, {
    headers: { 'retry-after': 1 },
    message: 'The server is overloaded. Try again shortly.',
  })
  const lateness = (clock: Clock) => performance.now() - clock.lastTick - TICK_MS
  return {
    name: 'shedLoad',
    info: { maxDelayMs, exclude },
    init() {
      const tick = () => Object.assign(clock, { delayMs: lateness(clock), lastTick: performance.now() })
      const clock: Clock = { timer: setInterval(tick, TICK_MS).unref(), lastTick: performance.now(), delayMs: 0 }
      return clock
    },
    // The tick that is overdue counts too: it cannot run until this burst of requests has been through.
    preRequest: (req, clock) =>
      Math.max(clock.delayMs, lateness(clock)) > maxDelayMs && !isExcluded(req.segments) ? overloaded : undefined,
    stop: (clock) => clearInterval(clock.timer),
  } satisfies Plugin<Clock>
}
