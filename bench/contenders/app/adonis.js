// AdonisJS's equivalent of the generated app. `database` keeps sessions and limits in PostgreSQL, as that does, and
// `cookie` keeps them in the cookie and in memory.

import { defineConfig as authConfig } from '@adonisjs/auth'
import { sessionGuard, sessionUserProvider } from '@adonisjs/auth/session'
import { Ignitor } from '@adonisjs/core'
import { defineConfig as bodyConfig } from '@adonisjs/core/bodyparser'
import { defineConfig as httpConfig } from '@adonisjs/core/http'
import { defineConfig as limiterConfig, stores as limits } from '@adonisjs/limiter'
import { BaseModel, column } from '@adonisjs/lucid/orm'
import { defineConfig as sessionConfig, stores as sessions } from '@adonisjs/session'
import { defineConfig as shieldConfig } from '@adonisjs/shield'
import { defineConfig as staticConfig } from '@adonisjs/static'
import { host, NO_LIMIT, variant } from '../../lib/workload.js'

function model(table, names) {
  class Model extends BaseModel {
    static table = table
  }
  column({ isPrimary: true })(Model.prototype, 'id')
  for (const name of names) column()(Model.prototype, name)
  for (const name of ['insertedAt', 'updatedAt']) column.dateTime()(Model.prototype, name)
  return Model
}
const [User, Post] = [model('users', ['email', 'passwordHash']), model('posts', ['title', 'body'])]

const isShared = variant === 'database'
const config = {
  app: {
    appKey: 'a key for the benchmark alone',
    http: httpConfig({ generateRequestId: true, trustProxy: 'loopback' }),
  },
  logger: { default: 'app', loggers: { app: { enabled: true, level: 'info' } } },
  bodyparser: bodyConfig({}),
  database: {
    connection: 'main',
    connections: { main: { client: 'pg', connection: process.env.DATABASE_URL, pool: { max: 10 } } },
  },
  session: sessionConfig({
    store: variant,
    stores: { database: sessions.database(), cookie: sessions.cookie() },
  }),
  limiter: limiterConfig({
    default: 'main',
    stores: { main: isShared ? limits.database({ tableName: 'rate_limits' }) : limits.memory({}) },
  }),
  shield: shieldConfig({
    csp: { enabled: true, directives: { defaultSrc: ["'self'"] } },
    csrf: { enabled: true, methods: ['POST'] },
    xFrame: { enabled: true, action: 'DENY' },
    hsts: { enabled: true, maxAge: '180 days' },
    contentTypeSniffing: { enabled: true },
  }),
  auth: authConfig({
    default: 'web',
    guards: {
      web: sessionGuard({
        useRememberMeTokens: false,
        provider: sessionUserProvider({ model: async () => ({ default: User }) }),
      }),
    },
  }),
  static: staticConfig({ enabled: true, etag: true }),
}

const lazily = (...names) => names.map((name) => () => import(`@adonisjs/${name}`))
const providers = lazily(
  'core/providers/app_provider',
  'core/providers/edge_provider',
  'session/session_provider',
  'shield/shield_provider',
  'static/static_provider',
  'lucid/database_provider',
  'auth/auth_provider',
  'limiter/limiter_provider',
)

async function addRoutes(app) {
  const [server, router, limiter] = await Promise.all(
    ['server', 'router', 'limiter.manager'].map((name) => app.container.make(name)),
  )
  server.use(lazily('static/static_middleware'))
  router.use(
    lazily(
      'core/bodyparser_middleware',
      'session/session_middleware',
      'shield/shield_middleware',
      'auth/initialize_auth_middleware',
    ),
  )
  const throttle = limiter.define('global', () => limiter.allowRequests(NO_LIMIT).every('1 minute'))
  async function log({ request, response, logger }, next) {
    await next()
    logger.info({ path: request.url(), status: response.getStatus(), ip: request.ip() }, 'request')
  }
  router.get('/enter/:id', async ({ auth, params }) => auth.use('web').login(await User.findOrFail(params.id)))
  router
    .get('/posts', async ({ auth, request, view }) => {
      await auth.authenticate()
      const posts = await Post.query().orderBy('id', 'desc').paginate(request.input('page', 1), 20)
      return view.render('posts', { posts })
    })
    .use([log, throttle])
}

process.env.HOST = host
// It tells the runner by itself when it is ready.
await new Ignitor(new URL(`file://${process.env.APP_DIR}/`), { importer: (name) => import(name) })
  .tap((app) => {
    app.rcContents({ providers, directories: { views: 'edge' } })
    app.useConfig(config)
    app.starting(() => addRoutes(app))
  })
  .httpServer()
  .start()
