import { createApp } from 'kilonova'
import { openTelemetry } from 'kilonova/otel'
import { accessLog, compress, recommended } from 'kilonova/plugins'
import { postgresBackend } from 'kilonova/postgres'
import { redisBackend } from 'kilonova/redis'
import { config } from './config.ts'
import { jobs } from './jobs.ts'
import { publicUrl } from './mail.ts'
import { prepareDatabase } from './prepare-database.ts'
import { repo } from './repo.ts'
import { routes } from './routes.ts'

export { config }

const { REDIS_URL, DATABASE_URL, METRICS_PORT } = config
const otlp = config.OTEL_EXPORTER_OTLP_ENDPOINT !== undefined
const prometheus = METRICS_PORT !== undefined && { port: METRICS_PORT }

export default createApp({
  backend: REDIS_URL
    ? redisBackend({ url: REDIS_URL })
    : DATABASE_URL
      ? postgresBackend({ url: DATABASE_URL })
      : undefined,
  name: 'blog',
  url: publicUrl,
  repo,
  services: [jobs],
  routes,
  views: new URL('../views', import.meta.url),
  trustProxy: config.TRUST_PROXY,
  telemetry: otlp || prometheus ? openTelemetry({ otlp, prometheus }) : undefined,
  plugins: [
    prepareDatabase,
    accessLog(),
    ...recommended({
      forceSsl: { hosts: config.HOSTS },
      rateLimit: [
        { max: 1000, windowMs: 60_000, onStoreFailure: 'local' },
        { max: 5, windowMs: 300_000, paths: ['/login'], methods: ['POST'] },
        { max: 20, windowMs: 300_000, paths: ['/register'], methods: ['POST'] },
      ],
      // Well above the limit on a cover, so that a large photo is a field error and the typed text survives.
      parseBody: { uploads: { maxBytes: 30 * 1024 * 1024, maxFiles: 1 } },
      csrf: { exclude: ['/api'] },
    }),
    compress(),
  ],
})
