import { createApp } from 'kilonova'
import { accessLog, compress, recommended } from 'kilonova/plugins'
import { postgresBackend } from 'kilonova/postgres'
import { redisBackend } from 'kilonova/redis'
import { repo } from './repo.ts'
import { routes } from './routes.ts'

const { REDIS_URL, DATABASE_URL } = process.env

export default createApp({
  backend: REDIS_URL
    ? redisBackend({ url: REDIS_URL })
    : DATABASE_URL
      ? postgresBackend({ url: DATABASE_URL })
      : undefined,
  name: 'blog',
  repo,
  routes,
  views: new URL('views', import.meta.url),
  trustProxy: process.env.TRUST_PROXY?.split(','),
  plugins: [
    accessLog(),
    ...recommended({
      forceSsl: { hosts: process.env.HOSTS?.split(','), exclude: ['/heartbeat'] },
      rateLimit: [
        { max: 1000, windowMs: 60_000 },
        { max: 5, windowMs: 300_000, paths: ['/login'], methods: ['POST'] },
        { max: 20, windowMs: 300_000, paths: ['/register'], methods: ['POST'] },
      ],
      parseBody: { uploads: { maxBytes: 5 * 1024 * 1024, maxFiles: 1 } },
      csrf: { exclude: ['/api'] },
    }),
    compress(),
  ],
})
