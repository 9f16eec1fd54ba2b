import { hash } from 'node:crypto'
import type { Environment } from '../base/environment.ts'
import { KilonovaError } from '../base/error.ts'
import { toJson } from '../base/json.ts'
import { randomBytes } from '../base/random.ts'
import { Secret } from '../base/secret.ts'
import { andThen, type MaybePromise } from '../base/thenable.ts'
import { refusePromisesIn } from '../base/unawaited.ts'
import type { Claims, CookieChange } from './cookie.ts'
import type { SessionSettings } from './options.ts'
import type { SessionStore, StoredSession } from './store.ts'

/** A visitor's state on the server. Values are stored as JSON. Changes are saved before the response leaves. */
export interface Session {
  /** Whether the visitor has a session, or will get one with this response. */
  readonly exists: boolean
  /** A copy: to change a value, `set` it again. `T` is your word for its type. */
  get<T = unknown>(key: string): T | undefined
  set(key: string, value: unknown): void
  delete(key: string): void
  /** Keeps a value until it is read once. */
  flash(key: string, value: unknown): void
  /** Reads a flashed value, and removes it. */
  flash<T = unknown>(key: string): T | undefined
  /** Moves the session to a new id, so that one planted earlier is worthless. Call it at login. */
  rotate(): void
  /** Ends the session. A later `set` or `flash` starts a new one. */
  destroy(): void
  /** 32 random bytes that last as long as the id does, for tokens tied to the session. It starts a session. */
  secret(): Secret<Buffer>
  /** @internal */
  readonly holdsValues: boolean
  /** @internal */
  readonly joinedSecret: Buffer | undefined
}

// Stored format 1. Next to these three, a value is kept under "v:" and its key, and a flash under "f:".
// "joined" is the secret of the pending session that last joined this one.
const FORMAT = '1'
const ID = /^[\w-]{43}$/
/** For one request, however many cookies of the session's name it has. */
const MAX_LOOK_UPS = 8

const keyOf = (id: string) => hash('sha256', id, 'hex')

export interface SessionContext {
  readonly store: SessionStore
  readonly settings: SessionSettings
  readonly environment: Environment
}

interface Found {
  readonly key: string
  readonly session: StoredSession
}

export class RequestSession implements Session {
  /** Keys that a request from another site set or deleted, and that were left as they were, since it must not change them. */
  readonly keptKeys: string[] = []
  readonly #context: SessionContext
  readonly #claims: Claims
  readonly #onLateFailure: (error: unknown) => void
  #stored: Found | undefined
  /** `undefined` marks a removal. */
  #changes = new Map<string, string | undefined>()
  #fate: 'keep' | 'rotate' | 'destroy' = 'keep'
  /** The action means to end whatever session the visitor had, also one that this request cannot see. */
  #replaces = false
  /** The session's id came in the pending cookie. */
  #isPending = false
  /** Set once the headers are on their way. It orders the saves that come after. */
  #lateSaves: Promise<unknown> | undefined

  /** At once, if the store answers at once. */
  static load(
    context: SessionContext,
    claims: Claims,
    onLateFailure: (error: unknown) => void,
  ): MaybePromise<RequestSession> {
    const loaded = new RequestSession(context, claims, onLateFailure)
    const found = loaded.#fetchAny(claims.ids.filter((id) => ID.test(id)).slice(0, MAX_LOOK_UPS))
    const { pendingId } = claims
    return pendingId !== undefined && ID.test(pendingId) ? andThen(found, () => loaded.#join(keyOf(pendingId))) : found
  }

  constructor(context: SessionContext, claims: Claims, onLateFailure: (error: unknown) => void) {
    this.#context = context
    this.#claims = claims
    this.#onLateFailure = onLateFailure
  }

  /** Whether the app has put a value in it, as at a login. A CSRF secret and flashes are none. */
  get holdsValues(): boolean {
    const names = [...Object.keys(this.#stored?.session.values ?? {}), ...this.#changes.keys()]
    return names.some((name) => name.startsWith('v:'))
  }

  /** A form that was made for the pending session is still on the visitor's screen. */
  get joinedSecret(): Buffer | undefined {
    const text = this.#read('joined')
    return text === undefined ? undefined : Buffer.from(text, 'base64url')
  }

  get exists(): boolean {
    return this.#isAlive || this.#changes.size > 0
  }

  get<T>(key: string): T | undefined {
    return parse(this.#read(`v:${key}`))
  }

  set(key: string, value: unknown): void {
    this.#write(`v:${key}`, this.#toText(value))
  }

  delete(key: string): void {
    if (!this.#stored && !this.#replaces && this.#claims.mayBeWithheld()) this.keptKeys.push(key)
    this.#write(`v:${key}`, undefined)
  }

  flash<T>(key: string, ...value: unknown[]): T | undefined {
    const before = this.#read(`f:${key}`)
    this.#write(`f:${key}`, this.#toText(value[0]))
    return value.length === 0 ? parse(before) : undefined
  }

  rotate(): void {
    if (this.#lateSaves) throw tooLate()
    this.#replaces = true
    if (this.#isAlive) this.#fate = 'rotate'
    if (this.exists) this.#changes.set('secret', newSecret()).set('joined', undefined)
  }

  destroy(): void {
    this.#fate = 'destroy'
    this.#replaces = true
    this.#changes.clear()
    this.#saveIfLate()
  }

  secret(): Secret<Buffer> {
    const secret = this.#read('secret') ?? newSecret()
    this.#write('secret', secret)
    return new Secret(Buffer.from(secret, 'base64url'))
  }

  /** Saves what changed. After this no cookie can be set, so later changes need a session that already exists. */
  commit(): Promise<CookieChange[]> | undefined {
    const { ids, pendingId, mayBeWithheld } = this.#claims
    const isDirty = this.#isDirty()
    this.#lateSaves = SETTLED
    if (!isDirty && pendingId === undefined) return undefined
    // An id that is gone may just have been rotated by a login in another tab, whose cookie must stay.
    const mayBeOutdated = !this.#stored && ids.length > 0
    const staysPending = !this.#replaces && (this.#isPending || !this.#stored) && (mayBeOutdated || mayBeWithheld())
    const saved = (isDirty ? this.#save() : SETTLED).then((change): CookieChange[] => {
      if (staysPending) return change ? [{ ...change, isPending: true }] : []
      const current = change ?? (this.#isPending && this.#stored && this.#cookieFor(pendingId ?? '', this.#stored))
      return [
        ...(pendingId === undefined ? [] : [{ ...FORGET, isPending: true }]),
        ...(current ? [{ ...current, isPending: false }] : []),
      ]
    })
    this.#lateSaves = saved.catch(() => {})
    return saved
  }

  /** Reads the store again, for a socket or stream that outlasts a logout or an expiry. That counts as use. */
  async refresh(): Promise<this> {
    await this.#lateSaves
    if (this.#stored) await this.#fetch(this.#stored.key)
    this.#saveIfLate()
    return this
  }

  #fetchAny([id, ...others]: string[]): MaybePromise<this> {
    return id === undefined
      ? this
      : andThen(this.#fetch(keyOf(id)), () => (this.#stored ? this : this.#fetchAny(others)))
  }

  /** A pending session becomes the visitor's, or adds its flashes and new values to the one that they have. */
  #join(key: string): MaybePromise<this> {
    if (!this.#stored) {
      this.#isPending = true
      return this.#fetch(key)
    }
    if (this.#stored.key === key) return this
    return andThen(this.#context.store.delete(key), (pending) => {
      for (const [name, text] of Object.entries(this.#isLiving(pending) ? pending.values : {})) {
        const held = this.#read(name)
        if (name === 'secret') this.#changes.set('joined', text)
        else if (name.startsWith('f:') || (name.startsWith('v:') && held === undefined)) this.#changes.set(name, text)
        else if (name.startsWith('v:') && held !== text) this.keptKeys.push(name.slice(2))
      }
      return this
    })
  }

  /** An id that the store does not know is dropped, never adopted. */
  #fetch(key: string): MaybePromise<this> {
    return andThen(this.#context.store.load(key), (session) => {
      this.#stored = this.#isLiving(session) ? { key, session } : undefined
      return this
    })
  }

  #isLiving(session: StoredSession | undefined): session is StoredSession {
    return (
      session?.values.format === FORMAT &&
      Math.min(session.expiresAt, Number(session.values.created) + this.#context.settings.lifetimeMs) > Date.now()
    )
  }

  #toText(value: unknown): string | undefined {
    if (this.#context.environment !== 'production') refusePromisesIn(value, 'The session')
    return value === undefined ? undefined : toJson(value)
  }

  #cookieFor(id: string, { session }: Found): NewCookie {
    return { id, maxAgeMs: Number(session.values.created) + this.#context.settings.lifetimeMs - Date.now() }
  }

  get #isAlive(): boolean {
    return this.#stored !== undefined && this.#fate !== 'destroy'
  }

  #read(name: string): string | undefined {
    if (this.#changes.has(name)) return this.#changes.get(name)
    return this.#isAlive ? this.#stored?.session.values[name] : undefined
  }

  #write(name: string, text: string | undefined): void {
    if (this.#read(name) === text) return
    if (this.#lateSaves && !this.#isAlive) throw tooLate()
    if (text === undefined && !this.#isAlive) this.#changes.delete(name)
    else this.#changes.set(name, text)
    this.#saveIfLate()
  }

  #saveIfLate(): void {
    this.#lateSaves &&= this.#lateSaves
      .then(() => (this.#isDirty() ? this.#save() : undefined))
      .catch(this.#onLateFailure)
  }

  #expiry(values: StoredSession['values']): number {
    const { lifetimeMs, idleMs } = this.#context.settings
    return Math.min(Number(values.created) + lifetimeMs, Date.now() + idleMs)
  }

  #isDirty(): boolean {
    if (this.#changes.size > 0 || !this.#stored) return this.#changes.size > 0
    // Reading keeps a session alive, but renewing it on every request would turn every read into a write.
    const { values, expiresAt } = this.#stored.session
    return (
      this.#fate !== 'keep' || this.#expiry(values) - expiresAt >= Math.min(60_000, this.#context.settings.idleMs / 10)
    )
  }

  async #save(): Promise<NewCookie | undefined> {
    const { store } = this.#context
    const [stored, changes, fate] = [this.#stored, [...this.#changes], this.#fate]
    const merged = (before: StoredSession['values']) => withoutRemoved([...Object.entries(before), ...changes])
    this.#changes = new Map()
    this.#fate = 'keep'

    if (stored && fate === 'keep') {
      const expiresAt = this.#expiry(stored.session.values)
      this.#stored = { key: stored.key, session: { values: merged(stored.session.values), expiresAt } }
      await store.update(stored.key, {
        set: withoutRemoved(changes),
        remove: changes.filter(([, text]) => text === undefined).map(([name]) => name),
        expiresAt,
      })
      return undefined
    }

    this.#stored = undefined
    const removed = stored && (await store.delete(stored.key))
    // The session ended meanwhile, and its values stay dead. A login that was sent twice still gets what it set itself.
    if (fate === 'rotate' && !removed && !changes.some(([name, text]) => name.startsWith('v:') && text))
      return undefined
    if (changes.length === 0) return FORGET
    // Each session has its secret from the start, so that two requests never race to make one.
    const values = merged(
      fate === 'rotate' && removed
        ? removed.values
        : { format: FORMAT, created: String(Date.now()), secret: newSecret() },
    )
    const id = randomBytes(32).toString('base64url')
    const created = { key: keyOf(id), session: { values, expiresAt: this.#expiry(values) } }
    await store.create(created.key, created.session)
    this.#stored = created
    return this.#cookieFor(id, created)
  }
}

type NewCookie = Omit<CookieChange, 'isPending'>

const FORGET: NewCookie = { id: '', maxAgeMs: 0 }
const SETTLED = Promise.resolve(undefined)

const newSecret = () => randomBytes(32).toString('base64url')
const parse = (text: string | undefined) => (text === undefined ? undefined : JSON.parse(text))

/** Later entries win. */
function withoutRemoved(entries: (readonly [string, string | undefined])[]): Record<string, string> {
  const values: Record<string, string> = {}
  for (const [name, text] of entries) {
    if (text === undefined) delete values[name]
    else values[name] = text
  }
  return values
}

function tooLate(): KilonovaError {
  return new KilonovaError(
    'KN_CLOSED',
    'The response has begun, so no session cookie can be set. Start or rotate the session before returning the reply.',
  )
}
