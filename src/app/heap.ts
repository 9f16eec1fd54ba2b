import { setFlagsFromString } from 'node:v8'

/**
 * When most objects from one line of code outlive a collection, V8 makes that line's later objects in its old space, for
 * good. A burst of requests that wait for the database is enough. From then on, each dead request keeps its rows alive
 * until a full collection, and the collector's share of the time goes from about 5% to between 13% and 22%.
 */
export function stopPretenuring(): void {
  if (process.versions.bun || process.execArgv.some((flag) => /allocation.site.pretenuring/.test(flag))) return
  setFlagsFromString('--no-allocation-site-pretenuring')
}
