import { serialize } from 'cookie-es'
import type { Environment } from '../base/environment.ts'
import type { Logger } from '../base/logger.ts'
import { type CookieChange, ENDED, SPARE_SLOTS } from './cookie.ts'
import type { SessionSettings } from './options.ts'
import type { SessionContext } from './session.ts'
import type { SessionStore } from './store.ts'

/** One app's sessions: their store, their cookie and their sweeping. */
export class Sessions implements SessionContext {
  readonly store: SessionStore
  readonly settings: SessionSettings
  readonly environment: Environment
  #sweeper: NodeJS.Timeout | undefined
  #slot = Math.floor(Math.random() * SPARE_SLOTS)

  constructor(store: SessionStore, settings: SessionSettings, environment: Environment) {
    this.store = store
    this.settings = settings
    this.environment = environment
  }

  nextSlot(): number {
    return this.#slot++ % SPARE_SLOTS
  }

  cookieHeader({ id, maxAgeMs, suffix }: CookieChange, overHttps: boolean): string {
    const { name, sameSite, domain, secure = overHttps || this.environment !== 'development' } = this.settings.cookie
    return serialize(name + suffix, id, {
      path: '/',
      httpOnly: suffix !== ENDED,
      sameSite,
      domain,
      secure,
      maxAge: Math.ceil(maxAgeMs / 1000),
    })
  }

  start(log: Logger): void {
    const sweep = async () => this.store.sweep?.()
    this.#sweeper ??= setInterval(
      () => sweep().catch((err) => log.warn({ err }, 'Sweeping expired sessions failed')),
      this.settings.sweepMs,
    ).unref()
  }

  stop(): void {
    clearInterval(this.#sweeper)
  }
}
