// npm run bench -- [scenario…] [--json] [--scale 10] [--rounds 11] [--seconds 1]. docs/performance.md has the method.

import { execFileSync } from 'node:child_process'
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { app, asset } from './scenarios/app.js'
import { bulk } from './scenarios/bulk.js'
import { graph, insert, list, row, slug, telemetry, view, write } from './scenarios/data.js'
import { memory, startup } from './scenarios/footprint.js'
import { form, json, page, routes, stack } from './scenarios/http.js'
import { backlog, jobs } from './scenarios/jobs.js'
import { fanout, idle } from './scenarios/sockets.js'
import { types } from './scenarios/types.js'

const SCENARIOS = {
  json,
  routes,
  stack,
  form,
  row,
  slug,
  list,
  graph,
  write,
  view,
  app,
  asset,
  insert,
  bulk,
  page,
  fanout,
  jobs,
  backlog,
  telemetry,
  startup,
  idle,
  memory,
  types,
}

function refuse(problem) {
  console.error(problem)
  process.exit(2)
}

const number = (fallback) => ({ type: 'string', default: String(fallback) })
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { json: { type: 'boolean' }, scale: number(1), rounds: number(11), seconds: number(1) },
})
const options = Object.fromEntries(['scale', 'rounds', 'seconds'].map((name) => [name, Number(values[name])]))
if (!Object.values(options).every((value) => Number.isInteger(value) && value > 0))
  refuse('--scale, --rounds and --seconds are whole numbers above 0.')
const unknown = positionals.find((name) => !Object.hasOwn(SCENARIOS, name))
if (unknown) refuse(`There is no scenario "${unknown}". Choose from: ${Object.keys(SCENARIOS).join(', ')}.`)
if (availableParallelism() < 2) refuse('The server and the load need a core each.')

// The runner, and with it wrk, keeps to the second core.
execFileSync('taskset', ['-acp', '1', String(process.pid)])

const shown = (value) => Number(value.toPrecision(3)).toLocaleString('en')
const cell = (figure) =>
  typeof figure === 'number' ? shown(figure) : `${shown(figure.median)} ±${Math.round(figure.spread * 100)}%`

function print(scenario, rows) {
  const cells = (figures) => Object.fromEntries(Object.entries(figures).map(([name, figure]) => [name, cell(figure)]))
  console.log(scenario)
  console.table(Object.fromEntries(rows.map(({ name, ...figures }) => [name, cells(figures)])))
}

const results = {}
for (const name of positionals.length > 0 ? positionals : Object.keys(SCENARIOS)) {
  results[name] = await SCENARIOS[name](options)
  if (!values.json) print(name, results[name])
}
if (values.json)
  console.log(JSON.stringify({ node: process.version, cpu: cpus()[0].model, ...options, results }, null, 2))
