// Background jobs and schedules, as rows in the app's own database.
export { jobsDashboard } from './dashboard.ts'
export type { EnqueueOptions } from './enqueue.ts'
export { type Job, type JobContext, job } from './job.ts'
export { createJobs, type Jobs } from './jobs.ts'
export type { JobsOptions } from './options.ts'
export type { JobRecord } from './records.ts'
