import { execFile } from 'node:child_process'
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'

/** The machine's time so far, in ticks: all of it, and what a virtual machine's host kept from it. */
function ticks() {
  const times = readFileSync('/proc/stat', 'utf8').split(/\s+/, 9).slice(1).map(Number)
  return { all: times.reduce((sum, time) => sum + time), stolen: times[7] }
}

function toText(url, { path = '/', method = 'GET', headers = {}, body }) {
  const all = { host: new URL(url).host, ...headers, ...(body && { 'content-length': Buffer.byteLength(body) }) }
  const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`)
  return `${method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n${body ?? ''}\0`
}

/** Sends the requests in turn for `seconds`. It inherits the runner's core. Any failed request fails the run. */
export async function wrk(url, list, { seconds, connections }) {
  const file = join(tmpdir(), `kilonova-bench-${process.pid}`)
  writeFileSync(file, list.map((request) => toText(url, request)).join(''))
  const script = join(import.meta.dirname, 'wrk.lua')
  const before = ticks()
  const { stdout } = await promisify(execFile)(
    'wrk',
    ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '30s', '-s', script, url],
    { env: { ...process.env, BENCH_REQUESTS: file } },
  ).finally(() => rmSync(file))
  const after = ticks()
  const { requests, micros, p99, errors } = JSON.parse(stdout.trim().split('\n').at(-1))
  if (errors > 0) throw new Error(`${errors} requests to ${url} failed.`)
  return {
    requests,
    perSecond: (requests / micros) * 1e6,
    p99Ms: p99 / 1000,
    stolenPercent: (100 * (after.stolen - before.stolen)) / (after.all - before.all),
  }
}
