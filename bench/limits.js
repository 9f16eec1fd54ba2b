// How the time and memory of reading input grow with its size: `node --expose-gc bench/limits.js`, after a build.

import { cast, field } from '../dist/data/index.js'
import { decodeForm, decodeJson } from '../dist/http/bodies/body.js'
import { html } from '../dist/index.js'

const items = (count, item) => Array.from({ length: count }, (_, index) => item(index))
const json = (bytes) => () => decodeJson(bytes, 'utf-8', 128)
const form = (bytes) => () => decodeForm(bytes, 'utf-8', 1e6)

/** Each prepares input of `scale` times the default limit, and returns the work to measure. */
const CASES = {
  'JSON body, 1 MiB': (scale) =>
    json(Buffer.from(JSON.stringify(items(20_000 * scale, (id) => ({ id, title: 'a title of some length é' }))))),
  'JSON nested 128 deep, 1 MiB': (scale) =>
    json(Buffer.from(`[${items(4000 * scale, () => '['.repeat(127) + ']'.repeat(127))}]`)),
  'Form, 10,000 fields': (scale) =>
    form(Buffer.from(items(10_000 * scale, (n) => `field${n}=caf%C3%A9+au+lait`).join('&'))),
  'Form, one field of 1 MiB of escapes': (scale) => form(Buffer.from(`a=${'%C3%A9'.repeat(170_000 * scale)}`)),
  'Counting the characters of 1 MiB of emoji': (scale) => {
    const changeset = cast({ text: field.text() }, {}, { text: '😀'.repeat(250_000 * scale) }, ['text'])
    return () => changeset.length('text', { max: 1e9 })
  },
  'Escaping 1 MiB of markup': (scale) => {
    const text = '<a b="c">'.repeat(116_000 * scale)
    return () => Buffer.from(html`${text}`.markup)
  },
}

const used = () => process.memoryUsage().heapUsed + process.memoryUsage().external

function measure(work) {
  const runs = items(5, () => {
    globalThis.gc()
    const [before, started] = [used(), performance.now()]
    const result = work()
    const ms = performance.now() - started
    globalThis.gc()
    return { ms, megabytes: result && (used() - before) / 2 ** 20 }
  })
  return runs.sort((a, b) => a.ms - b.ms)[2]
}

console.log('| Input | Time | At ten times | Memory held | At ten times |\n|---|---|---|---|---|')
for (const [name, prepare] of Object.entries(CASES)) {
  const [one, ten] = [measure(prepare(1)), measure(prepare(10))]
  const size = ({ megabytes }) => `${Math.max(0, megabytes).toFixed(1)} MiB`
  console.log(`| ${name} | ${one.ms.toFixed(1)} ms | ${ten.ms.toFixed(0)} ms | ${size(one)} | ${size(ten)} |`)
}
