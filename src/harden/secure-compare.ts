import { hash, timingSafeEqual } from 'node:crypto'
import { Secret } from '../base/secrets/secret.ts'

function digest(given: unknown): Buffer | undefined {
  const value: unknown = given instanceof Secret ? given.reveal() : given
  return typeof value === 'string' || value instanceof Uint8Array ? hash('sha256', value, 'buffer') : undefined
}

/**
 * Compares text, bytes or secrets in a time that does not tell where they differ. Anything else equals nothing, so a
 * missing header never matches a missing setting.
 */
export function secureCompare(a: unknown, b: unknown): boolean {
  const [left, right] = [digest(a), digest(b)]
  return left !== undefined && right !== undefined && timingSafeEqual(left, right)
}
