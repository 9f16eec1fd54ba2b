import { randomFillSync } from 'node:crypto'

// One call into the generator costs about as much as filling this whole buffer. Each byte is handed out once.
const pool = Buffer.alloc(4096)
let used = pool.length

/** A few unpredictable bytes, cheaply. */
export function randomBytes(size: 16 | 32): Buffer {
  if (used + size > pool.length) {
    randomFillSync(pool)
    used = 0
  }
  used += size
  return Buffer.from(pool.subarray(used - size, used))
}
