import type { MaybePromise } from '../base/async/thenable.ts'

export interface StoredSession {
  /** Opaque text by name. */
  readonly values: Readonly<Record<string, string>>
  /** Milliseconds since 1970. From then on, the store must act as if the session were not there. */
  readonly expiresAt: number
}

export interface SessionUpdate {
  readonly set: Readonly<Record<string, string>>
  readonly remove: readonly string[]
  readonly expiresAt: number
}

/** Where sessions live. A key is the SHA-256 of a session's id: no store ever sees what would let it in. */
export interface SessionStore {
  load(key: string): MaybePromise<StoredSession | undefined>
  create(key: string, session: StoredSession): MaybePromise<void>
  /** Changes only the values named, atomically, and never brings back a session that is gone. */
  update(key: string, update: SessionUpdate): MaybePromise<void>
  /** Removes a session and returns it. Of several callers at once, only one gets it. */
  delete(key: string): MaybePromise<StoredSession | undefined>
  /** Frees what expired sessions hold, for a store that does not do so itself. */
  sweep?(): MaybePromise<void>
}
