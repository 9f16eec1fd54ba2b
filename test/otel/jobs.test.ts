import { json } from 'kilonova'
import { createRepo, sql } from 'kilonova/data'
import { createJobs, job } from 'kilonova/jobs'
import { openTelemetry } from 'kilonova/otel'
import { afterEach, expect, test, vi } from 'vitest'
import { reaches } from '../support/jobs.ts'
import { otlpReceiver } from '../support/otlp.ts'
import { serve } from '../support/serve.ts'

afterEach(() => void vi.unstubAllEnvs())

test("a job's span links to its request, and metrics give depth, wait and duration", async () => {
  const receiver = await otlpReceiver()
  vi.stubEnv('OTEL_EXPORTER_OTLP_ENDPOINT', receiver.url)
  vi.stubEnv('OTEL_METRIC_EXPORT_INTERVAL', '200')
  vi.stubEnv('OTEL_METRIC_EXPORT_TIMEOUT', '200')
  const repo = createRepo()
  const digest = job('digest', { attempts: 1 }, async (_args, { log }) => {
    await repo.query(sql`select 'in the job'`)
    log.info('Digesting')
    throw new Error('no')
  })
  const jobs = createJobs({ repo, jobs: [digest], pollMs: 20 })
  const { app, post, logs } = await serve(
    (r) => [r.post('/', async () => json(await jobs.enqueue(digest, 'CANARY')))],
    {
      repo,
      services: [jobs],
      telemetry: openTelemetry(),
    },
  )
  await reaches(jobs, (await post('/')).json, 'failed')
  const depths = () =>
    receiver.metrics['kilonova.jobs.depth']?.map(({ attributes, value = 0 }) => [
      attributes['kilonova.job.state'],
      value,
    ])
  await expect.poll(depths).toEqual([
    ['scheduled', 0],
    ['waiting', 0],
    ['running', 0],
    ['failed', 1],
  ])
  await app.close()

  const [request, run] = ['POST /', 'job digest'].map((name) => receiver.spans.find((span) => span.name === name))
  expect(run).toMatchObject({
    kind: 5,
    parentId: undefined,
    status: { code: 2 },
    attributes: { 'kilonova.job.attempt': 1 },
  })
  expect(run.links.map(({ id }) => Buffer.from(id).toString('hex'))).toEqual([request.id])
  expect(receiver.spans.filter(({ parentId }) => parentId === run.id)).toMatchObject([
    { attributes: { 'db.query.text': "select 'in the job'" } },
  ])
  expect(logs.find(({ msg }) => msg === 'Digesting')).toMatchObject({ job: 'digest', trace_id: run.traceId })
  for (const name of ['wait', 'duration'])
    expect(receiver.metrics[`kilonova.jobs.${name}`]).toMatchObject([{ count: 1, unit: 's' }])
  expect(receiver.bytes).not.toContain('CANARY')
  expect(receiver.bytes).not.toContain('skip locked')
})
