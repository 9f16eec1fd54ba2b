import { oneOf } from '../base/options.ts'
import { Jobs } from '../jobs/jobs.ts'
import { type JobState, REFUSALS, STATES } from '../jobs/records.ts'
import { type Command, type Input, printJson, table, toNumber, UsageError } from './command.ts'
import { withRepo } from './db.ts'
import { APP_OPTION, JSON_OPTION } from './project.ts'

function withJobs<T>(input: Input, work: (jobs: Jobs) => Promise<T>): Promise<T> {
  return withRepo(input, (_repo, _file, { app, exports }) => {
    const jobs = [...(app.options.services ?? []), exports.jobs].find((each) => each instanceof Jobs)
    if (jobs) return work(jobs)
    throw new UsageError('This app has no jobs. List them: createApp({ services: [jobs] }).')
  })
}

export const list: Command = {
  name: 'jobs',
  args: '[id]',
  about: 'List jobs, the newest first, or show one with its errors',
  options: {
    state: { value: 'name', about: STATES.join(', ') },
    queue: { value: 'name', about: 'Only this queue' },
    name: { value: 'name', about: 'Only this job' },
    limit: { value: 'n', about: 'Default: 50' },
    ...JSON_OPTION,
    ...APP_OPTION,
  },
  async run(input) {
    const [id] = input.args
    if (id !== undefined) {
      toNumber("A job's id", id)
      const record = await withJobs(input, (jobs) => jobs.get(id))
      if (record) return printJson(record)
      console.error(REFUSALS.not_found)
      return 1
    }
    const state = input.text('state') as JobState | undefined
    oneOf('--state', state, STATES)
    const limit = toNumber('--limit', input.text('limit') ?? '50')
    const records = await withJobs(input, (jobs) =>
      jobs.list({ state, queue: input.text('queue'), name: input.text('name'), limit }),
    )
    if (input.flag('json')) return printJson(records)
    const rows = records.map(({ id, name, queue, state, attempt, attempts, runAt, errors }) => [
      ...[String(id), name, queue, state, `${attempt}/${attempts}`, runAt.toISOString()],
      errors.at(-1)?.message.split('\n', 1)[0]?.slice(0, 80) ?? '',
    ])
    console.log(
      rows.length > 0 ? table([['ID', 'JOB', 'QUEUE', 'STATE', 'ATTEMPT', 'DUE', 'LAST ERROR'], ...rows]) : 'No jobs.',
    )
  },
}

function changing(verb: 'retry' | 'cancel', about: string): Command {
  return {
    name: `jobs ${verb}`,
    args: '<ids…>',
    about,
    details: 'The exit code is 1 if any is refused.',
    options: APP_OPTION,
    run(input) {
      const ids = input.args.map((id) => toNumber("A job's id", id))
      return withJobs(input, async (jobs) => {
        let code = 0
        for (const id of ids) {
          const result = await jobs[verb](id)
          if (result.ok) console.log(`${id}: ${result.value.state}`)
          else {
            console.error(`${id}: ${REFUSALS[result.error]}`)
            code = 1
          }
        }
        return code
      })
    },
  }
}

export const retry: Command = changing('retry', 'Make scheduled, failed or cancelled jobs due now')
export const cancel: Command = changing('cancel', 'Cancel jobs, and abort those that are running')
