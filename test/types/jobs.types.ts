import { createApp, group, html } from 'kilonova'
import { createRepo } from 'kilonova/data'
import { createJobs, job, jobsDashboard } from 'kilonova/jobs'
import { createMailer } from 'kilonova/mail'
import { z } from 'zod'

const repo = createRepo()
const digest = job(
  'digest',
  { queue: 'default', attempts: 10 },
  async (args: { userId: number }, { attempt, signal, log }) => {
    log.info({ attempt, aborted: signal.aborted, user: args.userId })
  },
)
const tidy = job('tidy', () => {})
const dated = job('dated', { schema: z.object({ at: z.string().transform((text) => new Date(text)) }) }, ({ at }) =>
  at.getTime(),
)

const jobs = createJobs({
  repo,
  jobs: [digest, tidy, dated],
  schedule: [
    { cron: '0 3 * * *', timeZone: 'Europe/Oslo', job: digest, args: { userId: 1 } },
    { cron: '0 4 * * *', job: tidy },
  ],
})
// @ts-expect-error Another job's arguments.
createJobs({ repo, jobs: [], schedule: [{ cron: '', job: digest, args: { userId: '1' } }] })
// @ts-expect-error No arguments.
createJobs({ repo, jobs: [], schedule: [{ cron: '', job: digest }] })

await jobs.enqueue(tidy)
await jobs.enqueue(dated, { at: '2030-01-01' })
await jobs.enqueueAll(digest, [{ userId: 1 }], { unique: ({ userId }) => userId.toFixed() })
// @ts-expect-error No arguments.
await jobs.enqueue(digest)
// @ts-expect-error A misspelt argument.
await jobs.enqueue(digest, { user: 1 })
// @ts-expect-error The schema's input is what is enqueued.
await jobs.enqueue(dated, { at: new Date() })

const mailer = createMailer({ url: process.env.SMTP_URL, from: { name: 'Shop', address: 'shop@example.com' }, jobs })
await mailer.sendLater({ to: 'ann@example.com', subject: 'Hello', html: html`<p>Hello</p>` })
// @ts-expect-error Files are not read for you.
await mailer.send({ to: 'ann@example.com', subject: '', text: '', attachments: [{ filename: 'a', path: 'a' }] })

createApp({
  services: [jobs, mailer, { start: ({ log }) => log.info('Started'), stop() {} }],
  routes: [group({ prefix: '/jobs', security: () => true }, (r) => jobsDashboard(r, jobs))],
})
