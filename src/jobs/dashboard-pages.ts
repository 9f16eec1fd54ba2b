import type { Depth } from '../contracts/job-observer.ts'
import { type Html, type HtmlValue, html } from '../http/replies/html.ts'
import { type JobFilter, type JobRecord, STATES } from './records.ts'

export interface Place {
  /** The path of the front page, with no slash at its end. */
  readonly base: string
  readonly token: string | undefined
}

const page = ({ base }: Place, title: string, content: Html) => html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<link rel="stylesheet" href="${base}/style.css">
<main>
<h1>${title}</h1>
${content}
</main>
</html>
`

function listLink({ base }: Place, filter: JobFilter, label: HtmlValue): Html {
  const query = Object.entries(filter).flatMap(([key, value]) => (value ? `${key}=${encodeURIComponent(value)}` : []))
  return html`<a href="${base || '/'}${query.length > 0 && `?${query.join('&')}`}">${label}</a>`
}

const time = (date: Date | null) => date && html`<time>${date.toISOString().replace('T', ' ').slice(0, -5)} UTC</time>`

const table = (heads: readonly string[], rows: readonly (readonly HtmlValue[])[]) => html`<table>
<thead><tr>${heads.map((head) => html`<th scope="col">${head}</th>`)}</tr></thead>
<tbody>${rows.map((row) => html`<tr>${row.map((cell) => html`<td>${cell}</td>`)}</tr>\n`)}</tbody>
</table>`

function buttons({ base, token }: Place, { id, state }: JobRecord): HtmlValue {
  const button = (verb: string, label: string) =>
    html`<form method="post" action="${base}/${id}/${verb}">${token && html`<input type="hidden" name="_csrf_token" value="${token}">`}<button>${label}</button></form>`
  return [
    state === 'scheduled' && button('retry', 'Run now'),
    (state === 'failed' || state === 'cancelled') && button('retry', 'Retry'),
    state !== 'done' && state !== 'cancelled' && button('cancel', 'Cancel'),
  ]
}

function depthTable(place: Place, depths: readonly Depth[]): Html {
  const queues = [...new Set(depths.map(({ queue }) => queue))]
  const states = STATES.filter((state) => depths.some((each) => each.state === state))
  const countOf = (queue: string, state: string) =>
    depths.find((each) => each.queue === queue && each.state === state)?.count
  return table(
    ['queue', ...states],
    queues.map((queue) => [
      listLink(place, { queue }, queue),
      ...states.map((state) => listLink(place, { queue, state }, countOf(queue, state))),
    ]),
  )
}

interface Listing {
  readonly filter: JobFilter
  readonly records: readonly JobRecord[]
  readonly hasMore: boolean
  readonly depths: readonly Depth[]
}

export function listPage(place: Place, { filter, records, hasMore, depths }: Listing): Html {
  const rows = records.map((record) => [
    html`<a href="${place.base}/${record.id}">${record.id}</a>`,
    listLink(place, { name: record.name }, record.name),
    record.queue,
    record.state,
    `${record.attempt} of ${record.attempts}`,
    time(record.runAt),
    record.errors.at(-1)?.message.slice(0, 120),
    buttons(place, record),
  ])
  return page(
    place,
    'Jobs',
    html`${depthTable(place, depths)}
<h2>${Object.values(filter).filter(Boolean).join(' · ') || 'All jobs'}</h2>
<nav>${listLink(place, {}, 'all')}${STATES.map((state) => listLink(place, { ...filter, state }, state))}</nav>
${rows.length > 0 ? table(['id', 'job', 'queue', 'state', 'attempt', 'due', 'last error', 'actions'], rows) : html`<p>There are none.</p>`}
${hasMore && html`<p>${listLink(place, { ...filter, before: records.at(-1)?.id }, 'Older')}</p>`}`,
  )
}

export function jobPage(place: Place, record: JobRecord): Html {
  const { id, name, queue, state, attempt, attempts, priority, unique, args, errors } = record
  const facts = {
    state,
    queue,
    attempt: `${attempt} of ${attempts}`,
    priority,
    unique,
    enqueued: time(record.enqueuedAt),
    due: time(record.runAt),
    finished: time(record.finishedAt),
  }
  const text = JSON.stringify(args, null, 2) ?? 'None'
  return page(
    place,
    `${name} ${id}`,
    html`<nav>${listLink(place, {}, 'All jobs')}</nav>
<dl>${Object.entries(facts).map(([term, value]) => value !== null && html`<dt>${term}</dt><dd>${value}</dd>`)}</dl>
${buttons(place, record)}
<h2>Arguments</h2>
<pre>${text.slice(0, 20_000)}${text.length > 20_000 && '…'}</pre>
${errors.toReversed().map(
  (error) => html`<h2>Attempt ${error.attempt} failed at ${time(error.at)}</h2>
<p>${error.message}</p>
${error.stack && html`<pre>${error.stack}</pre>`}`,
)}`,
  )
}
