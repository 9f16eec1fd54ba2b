// Pages that list, retry and cancel jobs. The web layer is loaded only when one is asked for.
import { KilonovaError } from '../base/error.ts'
import type { Req } from '../http/request/req.ts'
import type { Route, RouteBuilder } from '../router/group.ts'
import { Jobs } from './jobs.ts'

type Actions = typeof import('./dashboard-actions.ts')

/** The dashboard's routes, for a group with a security function: `(r) => jobsDashboard(r, jobs)`. */
export function jobsDashboard<Base extends string, Auth>(r: RouteBuilder<Base, Auth>, jobs: Jobs): Route[] {
  if (!(jobs instanceof Jobs))
    throw new KilonovaError('KN_BAD_OPTION', "jobsDashboard() takes a group's r, and what createJobs() made.")
  const action = (name: keyof Actions) => async (req: unknown) =>
    (await import('./dashboard-actions.ts'))[name](jobs, req as Req<{ id: string }>)
  const routes: Route[] = [
    r.get('/', action('list')),
    r.get('/style.css', action('style')),
    r.get('/:id', action('show')),
    r.post('/:id/retry', action('retry')),
    r.post('/:id/cancel', action('cancel')),
  ]
  return routes.map((route) => ({ ...route, needsSecurity: 'jobsDashboard()' }))
}
