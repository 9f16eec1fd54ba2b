import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'

/** The machine's time so far, in ticks: all of it, and what a virtual machine's host kept from it. */
function ticks() {
  const times = readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number)
  return { all: times.reduce((sum, time) => sum + time), stolen: times[7] }
}

/** Repeats one request for `seconds`. It inherits the runner's core. Any failed request fails the run. */
export async function wrk(url, { path = '/', method = 'GET', headers = {}, body }, { seconds, connections }) {
  const flags = Object.entries(headers).flatMap(([name, value]) => ['-H', `${name}: ${value}`])
  const before = ticks()
  const { stdout } = await promisify(execFile)(
    'wrk',
    [
      '-t1',
      `-c${connections}`,
      `-d${seconds}s`,
      '--timeout',
      '30s',
      '-s',
      join(import.meta.dirname, 'wrk.lua'),
      ...flags,
      url + path,
    ],
    { env: { ...process.env, BENCH_METHOD: method, BENCH_BODY: body } },
  )
  const after = ticks()
  const { requests, micros, p99, errors } = JSON.parse(stdout.trim().split('\n').at(-1))
  if (errors > 0) throw new Error(`${errors} requests to ${url}${path} failed.`)
  return {
    requests,
    perSecond: (requests / micros) * 1e6,
    p99Ms: p99 / 1000,
    stolenPercent: (100 * (after.stolen - before.stolen)) / (after.all - before.all),
  }
}
