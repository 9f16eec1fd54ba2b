// A worker for the fault tests. A job says that it has begun, and ends when its file appears.
import { existsSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { createRepo } from '../../dist/data/index.js'
import { createJobs, job } from '../../dist/jobs/index.js'

const waiting = job('waiting', async (file, { id, attempt }) => {
  console.log(`began ${id} ${attempt}`)
  while (!existsSync(`${file}-${attempt}`) && !existsSync(file)) await sleep(5)
  console.log(`ended ${id} ${attempt}`)
})
const repo = createRepo({ url: process.env.DATABASE_URL })
await createJobs({ repo, jobs: [waiting], leaseMs: 2000, pollMs: 3_600_000 }).start()
console.log('started')
