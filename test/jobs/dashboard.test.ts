import { createApp, group } from 'kilonova'
import { createRepo } from 'kilonova/data'
import { job, jobsDashboard } from 'kilonova/jobs'
import { csrf, parseBody } from 'kilonova/plugins'
import { afterAll, beforeEach, expect, test } from 'vitest'
import { emptyDatabase } from '../support/database.ts'
import { jobsForTest } from '../support/jobs.ts'
import { cookieFrom, serve } from '../support/serve.ts'

const repo = createRepo()
afterAll(() => repo.close())
beforeEach(() => emptyDatabase(repo))

const broken = job('<broken>', { attempts: 1 }, () => Promise.reject(new Error('<oops>')))

async function dashboard(options) {
  const jobs = jobsForTest({ repo, jobs: [broken] })
  await jobs.enqueue(broken, '<args>')
  await jobs.drain()
  const security = (req) => req.headers['x-stranger'] === undefined
  return {
    jobs,
    ...(await serve([group({ prefix: '/:shop/jobs', security }, (r) => jobsDashboard(r, jobs))], options)),
  }
}

test('it is refused at boot without a security function', () => {
  const jobs = jobsForTest({ repo, jobs: [] })
  expect(() => createApp({ routes: [group({ security: false }, (r) => jobsDashboard(r, jobs))] })).toThrow(
    'open to all',
  )
})

test('it lists, filters and pages, and shows a job with its text escaped', async () => {
  const { jobs, get } = await dashboard()
  await jobs.enqueueAll(broken, Array(51).fill(0))
  const ids = ({ text }) => [...text.matchAll(/href="\/a\/jobs\/(\d+)"/g)].map(([, id]) => Number(id))
  const first = await get('/a/jobs?state=waiting')
  expect(ids(first)).toHaveLength(50)
  expect(ids(await get(/href="([^"]*)">Older/.exec(first.text)[1].replaceAll('&amp;', '&')))).toEqual([2])
  for (const path of ['/a/jobs/?state=failed', '/a/jobs/1']) {
    const { text } = await get(path)
    expect(text).toContain('&lt;oops&gt;')
    expect(text).not.toMatch(/<(oops|args|broken)>/)
  }
  const paths = ['/style.css', '/99', '/x', '?state=x', '?before=x', '?name=%00']
  const answers = await Promise.all(paths.map((path) => get(`/a/jobs${path}`)))
  expect(answers.map(({ status }) => status)).toEqual([200, 404, 404, 400, 400, 400])
  expect((await get('/a/jobs', { headers: { 'x-stranger': '1' } })).status).toBe(401)
})

test('its forms retry and cancel, with the CSRF token if the app asks for one', async () => {
  const { jobs, get, post } = await dashboard({ plugins: [parseBody(), csrf()] })
  const page = await get('/a/jobs/1')
  const press = (verb) =>
    post(`/a/jobs/1/${verb}`, {
      form: { _csrf_token: /value="(.*?)"/.exec(page.text)[1] },
      headers: { cookie: cookieFrom(page) },
    })
  expect(await press('retry')).toMatchObject({ status: 303, headers: { location: '/a/jobs/1' } })
  expect((await jobs.get(1)).state).toBe('waiting')
  expect([(await press('cancel')).status, (await press('cancel')).status]).toEqual([303, 409])
})

test("another site's form is refused even without the csrf plugin", async () => {
  const { jobs, post } = await dashboard()
  const { status } = await post('/a/jobs/1/retry', { headers: { origin: 'https://evil.example' } })
  expect([status, (await jobs.get(1)).state]).toEqual([403, 'failed'])
})
