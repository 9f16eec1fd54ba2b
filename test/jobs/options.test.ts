import { createRepo } from 'kilonova/data'
import { createJobs, job } from 'kilonova/jobs'
import { expect, test } from 'vitest'

const repo = createRepo()
const work = () => {}
const tidy = job('tidy', work)
const nightly = { cron: '0 3 * * *', job: tidy }

test.each([
  [{ jobs: [tidy, job('tidy', work)] }, 'Two jobs'],
  [{ jobs: [{ name: 'tidy' }] }, 'job()'],
  [{ queues: { defualt: 5 } }, 'queues lacks'],
  [{ queues: { default: -1 } }, 'queues.default'],
  [{ jobs: [], schedule: [nightly] }, 'Nothing would run'],
  [{ schedule: [nightly, nightly] }, 'twice'],
  [
    {
      schedule: [
        { ...nightly, args: [{ a: 1, b: 2 }] },
        { ...nightly, cron: '0  3 * * *', args: [{ b: 2, a: 1 }] },
      ],
    },
    'twice',
  ],
  [{ schedule: [{ ...nightly, timeZone: 'Oslo' }] }, 'not a time zone'],
  [{ schedule: [{ ...nightly, timezone: 'UTC' }] }, 'no option'],
  [{ schedule: [{ ...nightly, args: { since: new Date() } }] }, 'plain JSON'],
  [{ leaseMs: 2 ** 31 }, 'at most'],
  [{ keepDoneMs: Number.NaN }, 'keepDoneMs'],
  [{ repo: createRepo({ readOnly: true }) }, 'read-only'],
  [{ repo: undefined }, 'createRepo()'],
])('a mistake fails at boot: %#', (options, message) => {
  expect(() => createJobs({ repo, jobs: [tidy], ...options })).toThrow(message)
})

test.each([{ attempts: 0 }, { timeoutMs: 2 ** 31 }, { retries: 3 }, { schema: {} }, { queue: '' }, { backoffMs: '5' }])(
  'job() refuses %o',
  (options) => {
    expect(() => job('tidy', options, work)).toThrow('KN_BAD_OPTION')
  },
)
