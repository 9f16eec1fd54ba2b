import { KilonovaError } from '../../base/error.ts'
import { alsoFinding, type FieldType, Invalid, notOfType } from './field-type.ts'

const NOT_WHOLE = notOfType('integer', 'must be a whole number, such as 42')
const INEXACT = new Invalid('inexact', 'must be sent as a string of digits to stay exact')

const outside = (min: number | string, max: number | string) =>
  new Invalid('range', `must be between ${min} and ${max}`, { min, max })

/** Past 2^53 a number has already been rounded, so only a bigint or digits can say more. */
function toWhole(input: unknown): number | bigint | undefined {
  if (typeof input === 'bigint') return input
  if (typeof input === 'number') return Number.isInteger(input) ? input : undefined
  const text = typeof input === 'string' ? input.trim() : ''
  if (!/^[+-]?\d{1,100}$/.test(text)) return undefined
  return text.length < 16 ? Number(text) : BigInt(text)
}

function wholeType(name: string, sql: string, min: number, max: number): FieldType<number> {
  return {
    name,
    sql,
    cast(input) {
      const whole = toWhole(input)
      if (whole === undefined) return NOT_WHOLE
      return whole >= min && whole <= max ? Number(whole) + 0 : outside(min, max)
    },
    write: String,
  }
}

export const integerType = wholeType('integer', 'integer', -(2 ** 31), 2 ** 31 - 1)

export const smallintType: FieldType<number> = {
  ...wholeType('integer', 'integer', -(2 ** 15), 2 ** 15 - 1),
  storedAs: 'smallint',
}

export const idType: FieldType<number> = {
  ...wholeType('id', 'bigint', Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER),
  load(value) {
    if (Number.isSafeInteger(Number(value))) return Number(value)
    throw new KilonovaError(
      'KN_BAD_VALUE',
      'An id is past 2^53 and would be rounded as a number. Declare it with field.bigint().',
    )
  },
}

export const bigintType: FieldType<bigint> = {
  name: 'bigint',
  sql: 'bigint',
  cast(input) {
    const whole = toWhole(input)
    if (whole === undefined) return NOT_WHOLE
    if (typeof whole === 'number' && !Number.isSafeInteger(whole)) return INEXACT
    const value = BigInt(whole)
    return BigInt.asIntN(64, value) === value ? value : outside(String(-(2n ** 63n)), String(2n ** 63n - 1n))
  },
  write: String,
  load: (value) => BigInt(String(value)),
  toJson: String,
  fromJson: (stored) => BigInt(String(stored)),
}

const NOT_A_NUMBER = notOfType('number', 'must be a number, such as 1.5')
const NUMBER = /^([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i

const finiteFloat: FieldType<number> = {
  name: 'float',
  sql: 'double precision',
  cast(input) {
    const number = typeof input === 'string' && NUMBER.test(input.trim()) ? Number(input) : input
    const isTooSmall = number === 0 && typeof input === 'string' && /^[^e]*[1-9]/i.test(input)
    return typeof number === 'number' && Number.isFinite(number) && !isTooSmall ? number : NOT_A_NUMBER
  },
  write: (value) => (Object.is(value, -0) ? '-0' : String(value)),
  load: Number,
  fromJson: Number,
}

export const floatType: FieldType<number> = alsoFinding(finiteFloat, (input) => typeof input === 'number')

interface Digits {
  sign: string
  whole: string
  fraction: string
}

function toDigits(input: unknown): Digits | undefined {
  const text =
    typeof input === 'string' || typeof input === 'number' || typeof input === 'bigint' ? String(input).trim() : ''
  const parts = text.length <= 2000 && NUMBER.exec(text)
  if (!parts) return undefined
  const [, sign, whole = '', fraction = '', exponent = 0] = parts
  const point = whole.length + Number(exponent)
  const digits = '0'.repeat(Math.max(0, -point)) + (whole + fraction).padEnd(point, '0')
  return {
    sign: sign === '-' && /[1-9]/.test(digits) ? '-' : '',
    whole: digits.slice(0, Math.max(0, point)).replace(/^0+/, ''),
    fraction: digits.slice(Math.max(0, point)),
  }
}

const spell = ({ sign, whole, fraction }: Digits) => `${sign}${whole || 0}${fraction && `.${fraction}`}`

/** Orders numbers, bigints and decimal strings exactly. */
export function compareNumbers(left: unknown, right: unknown): number {
  const [a, b] = [toDigits(left), toDigits(right)]
  if (!a || !b) return Number(left) - Number(right)
  const scale = Math.max(a.fraction.length, b.fraction.length)
  const scaled = ({ sign, whole, fraction }: Digits) => BigInt(`${sign}0${whole}${fraction.padEnd(scale, '0')}`)
  return Math.sign(Number(scaled(a) - scaled(b)))
}

const anyDecimal: FieldType<string> = {
  name: 'decimal',
  sql: 'numeric',
  cast(input) {
    const digits = toDigits(input)
    return digits ? spell(digits) : NOT_A_NUMBER
  },
  write: (value) => value,
}

/** A JSON number keeps 15 digits for certain. With more, it may have been rounded before it got here. */
const mayBeRounded = (input: unknown) =>
  typeof input === 'number' && Number.isFinite(input) && Number(input.toPrecision(15)) !== input

export const decimalType: FieldType<string> = {
  ...anyDecimal,
  comparable: alsoFinding(anyDecimal, (input) => input === 'NaN' || input === 'Infinity' || input === '-Infinity')
    .comparable,
  // Another program may have stored a JSON number.
  fromJson: String,
  cast: (input, timeZone) => (mayBeRounded(input) ? INEXACT : anyDecimal.cast(input, timeZone)),
}

/** PostgreSQL would round extra decimal places away in silence; here they are an error. */
export function fixedDecimalType(precision: number, scale: number): FieldType<string> {
  return {
    ...decimalType,
    sql: `numeric(${precision},${scale})`,
    cast(input) {
      const digits = toDigits(input)
      if (!digits) return NOT_A_NUMBER
      if (/[1-9]/.test(digits.fraction.slice(scale)))
        return new Invalid('max_decimals', `should have at most ${scale} decimal place(s)`, { max: scale })
      if (digits.whole.length > precision - scale)
        return new Invalid('max_digits', `should have at most ${precision - scale} digit(s) before the point`, {
          max: precision - scale,
        })
      if (mayBeRounded(input)) return INEXACT
      return spell({ ...digits, fraction: digits.fraction.slice(0, scale).padEnd(scale, '0') })
    },
  }
}
