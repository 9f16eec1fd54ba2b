// Finds a request's session among its cookies, and takes out of the store those that are to join it.
import { hash } from 'node:crypto'
import { andThen, type MaybePromise } from '../base/async/thenable.ts'
import { type Claims, isId, NEW, PENDING, ROTATED } from './cookie.ts'
import type { SessionSettings } from './options.ts'
import type { SessionStore, StoredSession } from './store.ts'

export const FORMAT = '1'
/** For one request, however many cookies of the session's name it has. */
const MAX_LOOK_UPS = 8

export const keyOf = (id: string): string => hash('sha256', id, 'hex')

interface Place {
  readonly store: SessionStore
  readonly settings: SessionSettings
}

export interface Found {
  readonly id: string
  readonly key: string
  readonly session: StoredSession
}

export const createdAt = ({ session }: Found): number => Number(session.values.created)

function isLiving({ settings }: Place, session: StoredSession | undefined): session is StoredSession {
  return (
    session?.values.format === FORMAT &&
    Math.min(session.expiresAt, Number(session.values.created) + settings.lifetimeMs) > Date.now()
  )
}

/** The first of `ids` that has a session. An id that the store does not know is dropped, never adopted. */
export function firstLiving(place: Place, [id, ...others]: readonly string[]): MaybePromise<Found | undefined> {
  if (id === undefined) return undefined
  const key = keyOf(id)
  return andThen(place.store.load(key), (session) =>
    isLiving(place, session) ? { id, key, session } : firstLiving(place, others),
  )
}

export interface Finding {
  readonly found: Found | undefined
  readonly joining: readonly StoredSession[]
}

async function amongSeveral(place: Place, claims: Claims, named: Found | undefined): Promise<Finding> {
  const idsUnder = (start: string) =>
    [...claims.others].flatMap(([suffix, id]) => (suffix.startsWith(start) && isId(id) ? [id] : []))
  // Without the session's own cookie, its spares count for nothing: someone has cleared it.
  const spares = claims.ids.length > 0 ? idsUnder(NEW) : []
  let found = named
  // Any other session stays the visitor's, so that a planted cookie cannot draw a login into someone else's.
  if (claims.ids.length > 0 && (!named || spares.includes(named.id))) {
    const living = await Promise.all(spares.map((id) => firstLiving(place, [id])))
    // Overlapping requests must choose alike.
    const [oldest] = living
      .filter((each) => each !== undefined)
      .sort((a, b) => createdAt(a) - createdAt(b) || (a.id < b.id ? -1 : 1))
    found = (await firstLiving(place, idsUnder(ROTATED))) ?? oldest
  }
  found ??= await firstLiving(place, idsUnder(PENDING))
  const rest = found ? [...spares, ...idsUnder(PENDING)].filter((id) => id !== found.id) : []
  const taken = await Promise.all(rest.map((id) => place.store.delete(keyOf(id))))
  return { found, joining: taken.filter((session) => isLiving(place, session)) }
}

/** At once, if the store answers at once. */
export function findSession(place: Place, claims: Claims): MaybePromise<Finding> {
  return andThen(firstLiving(place, claims.ids.filter(isId).slice(0, MAX_LOOK_UPS)), (found) => {
    for (const id of claims.others.values()) if (id !== found?.id) return amongSeveral(place, claims, found)
    return { found, joining: [] }
  })
}
