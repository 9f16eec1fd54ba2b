// A value is stored as `kn1.<key id>.<nonce, ciphertext and tag in base64url>`, by AES-256-GCM with all before the data
// as associated data. The key and its id are drawn from the app's secret by HKDF-SHA256.
import { createCipheriv, createDecipheriv, hkdfSync } from 'node:crypto'
import { KilonovaError } from '../../base/error.ts'
import { type AppSecret, MAKE_A_SECRET, MIN_SECRET_LENGTH, secretsIn } from '../../base/secrets/keyring.ts'
import { randomBytes } from '../../base/secrets/random.ts'

const ALGORITHM = 'aes-256-gcm'
const [NONCE_BYTES, TAG_BYTES] = [12, 16]
export const HEADER = /^kn\d+\.[\w-]{8}\./

/** For the database's own check. It holds for every format to come. */
export const SEALED = '^kn[0-9]+[.]'

const derive = (secret: string, purpose: string, bytes: number) =>
  Buffer.from(hkdfSync('sha256', secret, '', `kilonova ${purpose}`, bytes))

export const isSealed = (stored: string): boolean => HEADER.test(stored)

const unreadable = (message: string) => new KilonovaError('KN_ENCRYPTION', message)

/** A repo's keys. The first encrypts, and each decrypts what it encrypted. */
export class Cipher {
  /** By header, the newest first. */
  readonly #keys: ReadonlyMap<string, Buffer>

  constructor(given: AppSecret | undefined) {
    // As from `OLD_KEY=` in the environment.
    const listed = [given].flat().map((key, index) => (index > 0 && key === '' ? undefined : key))
    this.#keys = new Map(
      secretsIn(listed, 'key', MIN_SECRET_LENGTH).map((secret) => [
        `kn1.${derive(secret, 'field key id', 6).toString('base64url')}.`,
        derive(secret, 'field encryption', 32),
      ]),
    )
  }

  /** What each value starts with that the newest key encrypted. */
  get header(): string {
    for (const header of this.#keys.keys()) return header
    throw unreadable(`An encrypted field needs createRepo({ keys }). ${MAKE_A_SECRET}`)
  }

  get olderHeaders(): string[] {
    return [...this.#keys.keys()].slice(1)
  }

  seal(text: string): string {
    const { header } = this
    const nonce = randomBytes(16).subarray(0, NONCE_BYTES)
    const cipher = createCipheriv(ALGORITHM, this.#keys.get(header) as Buffer, nonce).setAAD(Buffer.from(header))
    const data = Buffer.concat([nonce, cipher.update(text, 'utf8'), cipher.final(), cipher.getAuthTag()])
    return header + data.toString('base64url')
  }

  /** `name` is the field to blame. */
  open(stored: string, name: string): string {
    const header = HEADER.exec(stored)?.[0]
    if (!header)
      throw unreadable(
        `"${name}" holds a value that is not encrypted. Declare it .encrypted({ allowPlain: true }), and run: kilonova db rotate-keys`,
      )
    const key = this.#keys.get(header)
    if (!key)
      throw unreadable(
        `"${name}" was encrypted with the key ${header.slice(0, -1)}, and the repo's newest is ${this.header.slice(0, -1)}. Add the missing one to createRepo({ keys }).`,
      )
    const data = Buffer.from(stored.slice(header.length), 'base64url')
    try {
      const decipher = createDecipheriv(ALGORITHM, key, data.subarray(0, NONCE_BYTES), { authTagLength: TAG_BYTES })
      decipher.setAAD(Buffer.from(header)).setAuthTag(data.subarray(-TAG_BYTES))
      return Buffer.concat([decipher.update(data.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]).toString()
    } catch {
      throw unreadable(`"${name}" holds an encrypted value that has been damaged or altered. Restore it from a backup.`)
    }
  }
}
