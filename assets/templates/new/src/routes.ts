import { group, liveness, readiness } from 'kilonova'
import { sql } from 'kilonova/data'
import { secureHeaders } from 'kilonova/plugins'
import { homeController } from './controllers/home.ts'
import { repo } from './repo.ts'

const databaseAnswers = () => repo.query(sql`select 1`)

export const routes = [
  group({ security: false }, (r) => [r.get('/', homeController.index), r.files('/assets/*', 'public')]),

  // Probes come often and over plain HTTP, so they have a chain of their own.
  group({ security: false, plugins: [secureHeaders()] }, (r) => [
    r.get('/heartbeat', liveness()),
    r.get('/ready', readiness(databaseAnswers)),
  ]),

  // kilonova gen adds routes above this line.
]
