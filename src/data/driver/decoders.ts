import { DAY_MS, daysAt } from '../../base/time/calendar.ts'
import { dateAt, readInt8, readTimestamp } from '../sql/wire.ts'

// Nearly every row has keys and timestamps. These read their usual forms from the driver's buffer, without making text first.

type Decoder = (bytes: Buffer, start: number, end: number) => unknown

const [ZERO, DASH, PLUS] = [0x30, 0x2d, 0x2b]

function digits(bytes: Buffer, start: number, end: number): number {
  let number = 0
  for (let index = start; index < end; index++) number = number * 10 + (bytes[index] as number) - ZERO
  return number
}

const decodeInt8: Decoder = (bytes, start, end) =>
  end - start <= 15 && bytes[start] !== DASH
    ? digits(bytes, start, end)
    : readInt8(bytes.toString('latin1', start, end))

/** By the length of a fraction. */
const MICROSECONDS = [0, 100_000, 10_000, 1000, 100, 10, 1]

/** `2026-03-01 09:30:00.123456+00`, since connections are in UTC. */
const decodeTimestamp: Decoder = (bytes, start, end) => {
  const isUsual =
    bytes[start + 4] === DASH &&
    bytes[start] !== ZERO &&
    bytes[end - 3] === PLUS &&
    bytes[end - 2] === ZERO &&
    bytes[end - 1] === ZERO
  if (!isUsual) return readTimestamp(bytes.toString('latin1', start, end))
  const year = digits(bytes, start, start + 4)
  const month = digits(bytes, start + 5, start + 7)
  const date = digits(bytes, start + 8, start + 10)
  const minutes = digits(bytes, start + 11, start + 13) * 60 + digits(bytes, start + 14, start + 16)
  const seconds = minutes * 60 + digits(bytes, start + 17, start + 19)
  const places = Math.max(0, end - start - 23)
  return dateAt(
    daysAt(year, month, date) * DAY_MS + seconds * 1000,
    digits(bytes, start + 20, end - 3) * (MICROSECONDS[places] as number),
  )
}

/** By the type's id. Each gives what its reader in `READERS` gives. */
export const DECODERS: Readonly<Record<number, Decoder>> = { 20: decodeInt8, 1184: decodeTimestamp }
