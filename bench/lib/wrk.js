import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'

/** Repeats one request for `seconds`. It inherits the runner's core. Any failed request fails the run. */
export async function wrk(url, { path = '/', method = 'GET', headers = {}, body }, { seconds, connections }) {
  const flags = Object.entries(headers).flatMap(([name, value]) => ['-H', `${name}: ${value}`])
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
  const { requests, micros, p99, errors } = JSON.parse(stdout.trim().split('\n').at(-1))
  if (errors > 0) throw new Error(`${errors} requests to ${url}${path} failed.`)
  return { requests, perSecond: (requests / micros) * 1e6, p99Ms: p99 / 1000 }
}
