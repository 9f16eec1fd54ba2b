import { andThen, type MaybePromise } from '../base/async/thenable.ts'
import { refusePromisesIn } from '../base/async/unawaited.ts'
import type { Environment } from '../base/environment.ts'
import { KilonovaError } from '../base/error.ts'
import { toJson } from '../base/json.ts'
import { randomBytes } from '../base/secrets/random.ts'
import { Secret } from '../base/secrets/secret.ts'
import { type Claims, type CookieChange, ENDED, forgetting, NEW, PENDING, ROTATED, SPARE_MS } from './cookie.ts'
import { createdAt, FORMAT, type Found, findSession, firstLiving, keyOf } from './finding.ts'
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
  readonly joinedSecrets: readonly Buffer[]
}

// Stored format 1. Next to "format", "created" and "secret", a value is kept under "v:" and its key, and a flash under
// "f:". The secret of each session that has joined this one follows "j:".
const MAX_JOINED = 40

export interface SessionContext {
  readonly store: SessionStore
  readonly settings: SessionSettings
  readonly environment: Environment
  /** Which spare cookie a new session gets. */
  nextSlot(): number
}

export class RequestSession implements Session {
  /** Keys that a request which could not see the session set or deleted, and that were left as they were, since it must not change them. */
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
  #ended = false
  /** Set once the headers are on their way. It orders the saves that come after. */
  #lateSaves: Promise<unknown> | undefined

  /** At once, if the store answers at once. */
  static load(
    context: SessionContext,
    claims: Claims,
    onLateFailure: (error: unknown) => void,
  ): MaybePromise<RequestSession> {
    const loaded = new RequestSession(context, claims, onLateFailure)
    return andThen(findSession(context, claims), ({ found, joining }) => {
      loaded.#stored = found
      for (const session of joining) loaded.#join(session)
      // They are gone from the store, and other requests look for their values here.
      return joining.length > 0 ? loaded.#save().then(() => loaded) : loaded
    })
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

  /** A form that was made for a session which has joined this one may still be on the visitor's screen. */
  get joinedSecrets(): Buffer[] {
    return this.#joined().map((name) => Buffer.from(name.slice(2), 'base64url'))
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
    if (this.exists) this.#changes.set('secret', newSecret())
    for (const name of this.#joined()) this.#changes.set(name, undefined)
  }

  destroy(): void {
    this.#fate = 'destroy'
    this.#ended = true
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
    const isDirty = this.#isDirty()
    const found = this.#stored
    this.#lateSaves = SETTLED
    if (!isDirty) {
      const changes = this.#claims.others.size > 0 ? this.#cookies(found) : []
      return changes.length > 0 ? Promise.resolve(changes) : undefined
    }
    const saved = this.#save().then((isSaved) => (isSaved ? this.#cookies(found) : []))
    this.#lateSaves = saved.catch(() => {})
    return saved
  }

  /** Reads the store again, for a socket or stream that outlasts a logout or an expiry. That counts as use. */
  async refresh(): Promise<this> {
    await this.#lateSaves
    if (this.#stored) this.#stored = await firstLiving(this.#context, [this.#stored.id])
    this.#saveIfLate()
    return this
  }

  /** What the browser must be told, now that `found` has become the stored session. */
  #cookies(found: Found | undefined): CookieChange[] {
    const { ids, others, mayBeWithheld, isBrowser } = this.#claims
    const stored = this.#stored
    const maxAgeMs = stored ? createdAt(stored) + this.#context.settings.lifetimeMs - Date.now() : 0
    const cookie = (suffix: string): CookieChange => ({ id: stored?.id ?? '', maxAgeMs, suffix })
    const isNew = stored?.id !== found?.id
    if (!this.#replaces && (!found || found.id === others.get(PENDING)) && mayBeWithheld())
      return isNew ? [cookie(PENDING)] : []

    const changes = others.has(PENDING) ? [forgetting(PENDING)] : []
    if (isNew || (stored && !ids.includes(stored.id))) changes.push(cookie(''))
    if (isNew && stored && isBrowser()) {
      const spare = this.#replaces ? { ...cookie(ROTATED), maxAgeMs: SPARE_MS } : cookie(NEW + this.#context.nextSlot())
      changes.push(spare)
    }
    if (isNew && found && this.#ended && isBrowser())
      changes.push({ id: String(Date.now()), maxAgeMs: 10_000, suffix: ENDED })
    for (const [suffix, id] of others) {
      const isOfUse = id === stored?.id && (suffix === ROTATED || Date.now() - createdAt(stored) < SPARE_MS)
      if (!isOfUse && !changes.some((change) => change.suffix === suffix)) changes.push(forgetting(suffix))
    }
    return changes
  }

  #joined(): string[] {
    const names = Object.keys(this.#stored?.session.values ?? {})
    return names.filter((name) => name.startsWith('j:') && this.#read(name) !== undefined)
  }

  /** Takes on another session's flashes, its secret, and the values that this one lacks. */
  #join({ values }: StoredSession): void {
    for (const name of this.#joined().slice(0, -MAX_JOINED)) this.#changes.set(name, undefined)
    for (const [name, text] of Object.entries(values)) {
      const held = this.#read(name)
      if (name === 'secret') this.#changes.set(`j:${text}`, '1')
      else if (/^[fj]:/.test(name) || (name.startsWith('v:') && held === undefined)) this.#changes.set(name, text)
      else if (name.startsWith('v:') && held !== text) this.keptKeys.push(name.slice(2))
    }
  }

  #toText(value: unknown): string | undefined {
    if (this.#context.environment !== 'production') refusePromisesIn(value, 'The session')
    return value === undefined ? undefined : toJson(value)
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

  /** `false` if the session ended meanwhile, so that nothing was saved. */
  async #save(): Promise<boolean> {
    const { store } = this.#context
    const [stored, changes, fate] = [this.#stored, [...this.#changes], this.#fate]
    const merged = (before: StoredSession['values']) => withoutRemoved([...Object.entries(before), ...changes])
    this.#changes = new Map()
    this.#fate = 'keep'

    if (stored && fate === 'keep') {
      const expiresAt = this.#expiry(stored.session.values)
      this.#stored = { ...stored, session: { values: merged(stored.session.values), expiresAt } }
      await store.update(stored.key, {
        set: withoutRemoved(changes),
        remove: changes.filter(([, text]) => text === undefined).map(([name]) => name),
        expiresAt,
      })
      return true
    }

    this.#stored = undefined
    const removed = stored && (await store.delete(stored.key))
    // The session ended meanwhile, and its values stay dead. A login that was sent twice still gets what it set itself.
    if (fate === 'rotate' && !removed && !changes.some(([name, text]) => name.startsWith('v:') && text)) return false
    if (changes.length === 0) return true
    // Each session has its secret from the start, so that two requests never race to make one.
    const values = merged(
      fate === 'rotate' && removed
        ? removed.values
        : { format: FORMAT, created: String(Date.now()), secret: newSecret() },
    )
    const id = randomBytes(32).toString('base64url')
    const created = { id, key: keyOf(id), session: { values, expiresAt: this.#expiry(values) } }
    await store.create(created.key, created.session)
    this.#stored = created
    return true
  }
}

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
