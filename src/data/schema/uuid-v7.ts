import { randomUUID } from 'node:crypto'

/** The last time given out, in 4096ths of a millisecond. */
let last = 0n

/** A UUID of version 7 (RFC 9562). Those of one process rise, even within a millisecond or when the clock goes back. */
export function uuidV7(): string {
  const now = BigInt(Date.now()) << 12n
  last = now > last ? now : last + 1n
  const time = last.toString(16).padStart(15, '0')
  // A random UUID ends in the variant and 62 random bits, as this one must.
  return `${time.slice(0, 8)}-${time.slice(8, 12)}-7${time.slice(12)}${randomUUID().slice(18)}`
}
