import { createApp } from 'kilonova'
import { accessLog, recommended } from 'kilonova/plugins'
import { postgresBackend } from 'kilonova/postgres'
import { config } from './config.ts'
import { repo } from './repo.ts'
import { routes } from './routes.ts'

export { config }

const isTest = process.env.NODE_ENV === 'test'

export default createApp({
  name: 'APP_NAME',
  routes,
  repo,
  views: 'views',
  trustProxy: config.TRUST_PROXY,
  // With a server, sessions and rate limits outlive a restart, and several workers can share them.
  backend: config.DATABASE_URL && !isTest ? postgresBackend({ url: config.DATABASE_URL }) : undefined,
  plugins: [
    ...(isTest ? [] : [accessLog()]),
    ...recommended({
      forceSsl: { hosts: config.HOSTS },
      rateLimit: { max: 1000, windowMs: 60_000 },
      // Turn uploads on, with limits, in the group that needs them.
      parseBody: { uploads: false },
      // Routes under /api must not trust the session cookie: use tokens there.
      csrf: { exclude: ['/api'] },
    }),
  ],
})
