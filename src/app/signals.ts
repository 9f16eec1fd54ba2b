import type { Logger } from '../base/logger.ts'

const SIGNALS = ['SIGTERM', 'SIGINT'] as const

interface Stoppable {
  readonly log: Logger
  close(): Promise<void>
}

// Signals come to the process, so its apps share one listener, which waits for all of them.
const listening = new Set<Stoppable>()
let firstSignalAt: number | undefined

async function stopAll(signal: NodeJS.Signals): Promise<void> {
  // npm and a cluster's primary pass on a signal that the whole group already got, so only a later Ctrl-C insists.
  if (firstSignalAt !== undefined)
    return signal === 'SIGINT' && Date.now() - firstSignalAt > 1000 ? process.exit(130) : undefined
  firstSignalAt = Date.now()
  // A program with a listener of its own has more to do, and ends the process itself.
  const isOurs = process.listenerCount(signal) === 1
  const stops = [...listening].map((app) => {
    app.log.info(`Stopping on ${signal}`)
    return app.close().catch((err) => {
      app.log.error({ err }, 'Stopping failed')
      process.exitCode = 1
    })
  })
  await Promise.all(stops)
  firstSignalAt = undefined
  if (isOurs) process.exit()
}

/** Closes the app on SIGTERM and SIGINT, until the function that this returns is called. */
export function closeOnSignals(app: Stoppable): () => void {
  if (listening.size === 0) for (const signal of SIGNALS) process.on(signal, stopAll)
  listening.add(app)
  return () => {
    listening.delete(app)
    if (listening.size === 0) for (const signal of SIGNALS) process.off(signal, stopAll)
  }
}
