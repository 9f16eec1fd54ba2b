import { assetPath } from '../base/project/assets.ts'
import { redirect, status } from '../http/replies/basic.ts'
import type { Html } from '../http/replies/html.ts'
import { initiatorOf } from '../http/request/origin.ts'
import type { Req } from '../http/request/req.ts'
import { sendFile } from '../static/send-file.ts'
import { jobPage, listPage, type Place } from './dashboard-pages.ts'
import type { Jobs } from './jobs.ts'
import { REFUSALS, STATES } from './records.ts'

type Action = (jobs: Jobs, req: Req<{ id: string }>) => unknown

const PAGE_SIZE = 50

/** `depth` is how far below the dashboard's front page the request is. */
async function placeOf({ segments, locals }: Req, depth: number): Promise<Place> {
  const base = segments.slice(0, segments.length - depth).map((segment) => `/${encodeURIComponent(segment)}`)
  // With the csrf plugin, forms need its token.
  return { base: base.join(''), token: typeof locals.csrf_token === 'function' ? await locals.csrf_token() : undefined }
}

const shown = (body: Html) => status(200, { body, headers: { 'cache-control': 'no-store' } })

export const list: Action = async (jobs, req) => {
  const [state, queue, name, before] = ['state', 'queue', 'name', 'before'].map(
    (key) => String(req.query[key] ?? '') || undefined,
  )
  const known = STATES.find((each) => each === state)
  if (known !== state || !/^[1-9]\d{0,14}$/.test(before ?? '1') || `${queue}${name}`.includes('\0')) return status(400)
  const filter = { state: known, queue, name }
  const found = await jobs.list({ ...filter, before: before ? Number(before) : undefined, limit: PAGE_SIZE + 1 })
  const page = {
    filter,
    records: found.slice(0, PAGE_SIZE),
    hasMore: found.length > PAGE_SIZE,
    depths: await jobs.depths(),
  }
  return shown(listPage(await placeOf(req, 0), page))
}

export const show: Action = async (jobs, req) => {
  const record = await jobs.get(req.params.id)
  return record ? shown(jobPage(await placeOf(req, 1), record)) : status(404)
}

export const style: Action = () => sendFile(assetPath('jobs.css'))

function changing(verb: 'retry' | 'cancel'): Action {
  return async (jobs, req) => {
    // The group may lack the csrf plugin.
    if ((initiatorOf(req) ?? 'same-origin') !== 'same-origin') return status(403)
    const result = await jobs[verb](req.params.id)
    if (!result.ok) return status(result.error === 'not_found' ? 404 : 409, { message: REFUSALS[result.error] })
    return redirect(`${(await placeOf(req, 2)).base}/${result.value.id}`, { status: 303 })
  }
}

export const retry: Action = changing('retry')
export const cancel: Action = changing('cancel')
