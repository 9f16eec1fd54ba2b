import { listening, node } from './process.ts'

/** The blog as `npm start` runs it, on a free port. */
export const startBlog = (env) =>
  listening(node(['--import', 'tsx', 'examples/blog/dev.ts'], { env: { PORT: '0', ...env } }))
