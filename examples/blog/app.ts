import { createApp } from 'kilonova'
import { correlationId, parseBody } from 'kilonova/plugins'
import { repo } from './repo.ts'
import { routes } from './routes.ts'

export default createApp({ name: 'blog', repo, routes, plugins: [correlationId(), parseBody()] })
