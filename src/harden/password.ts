import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import { KilonovaError } from '../base/error.ts'
import { numberOptions } from '../base/options.ts'
import { reveal, Secret } from '../base/secrets/secret.ts'

/** scrypt's parameters. A hash records its own, so raising them leaves older hashes valid. */
export interface PasswordCost {
  /** The base-2 logarithm of N. Default 15. */
  ln?: number
  /** Default 8. */
  r?: number
  /** Default 3. */
  p?: number
}

type Cost = Required<PasswordCost>

/** 32 MiB of memory: one of the equivalent minimums in OWASP's advice on password storage. */
const DEFAULT_COST: Cost = { ln: 15, r: 8, p: 3 }
const MAX_MEMORY = 1024 ** 3

/** Stored format 1, a PHC string: 16 bytes of salt and 32 of key, from the password in NFKC and UTF-8. */
const FORMAT = /^\$scrypt\$v=1\$ln=(\d{1,2}),r=(\d{1,3}),p=(\d{1,2})\$([\w+/]{22})\$([\w+/]{43})$/

const isAffordable = ({ ln, r, p }: Cost) => 128 * 2 ** ln * r <= MAX_MEMORY && r < 1000 && p < 100
const unpadded = (bytes: Buffer) => bytes.toString('base64').replace(/=+$/, '')

function checkCost(given: PasswordCost | undefined): Cost {
  const cost = numberOptions('The password cost', DEFAULT_COST, given)
  if (isAffordable(cost)) return cost
  throw new KilonovaError(
    'KN_BAD_OPTION',
    'The password cost needs more than 1 GiB of memory, or p is over 99. Lower it.',
  )
}

function derive(password: string, salt: Buffer, { ln, r, p }: Cost): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    scrypt(password.normalize('NFKC'), salt, 32, { N: 2 ** ln, r, p, maxmem: 2 * MAX_MEMORY }, (error, key) =>
      error ? reject(error) : resolve(key),
    )
  })
}

function parse(stored: string): { cost: Cost; salt: Buffer; key: Buffer } {
  const [, ln, r, p, salt, key] = FORMAT.exec(stored) ?? []
  const cost = { ln: Number(ln), r: Number(r), p: Number(p) }
  if (salt && key && isAffordable(cost))
    return { cost, salt: Buffer.from(salt, 'base64'), key: Buffer.from(key, 'base64') }
  throw new KilonovaError(
    'KN_BAD_VALUE',
    'The stored hash is not one that hashPassword() made. The arguments are (password, hash).',
  )
}

/** A salted scrypt hash to store in place of the password. */
export async function hashPassword(password: string | Secret, given?: PasswordCost): Promise<string> {
  const cost = checkCost(given)
  const salt = randomBytes(16)
  const key = await derive(reveal(password), salt, cost)
  return `$scrypt$v=1$ln=${cost.ln},r=${cost.r},p=${cost.p}$${unpadded(salt)}$${unpadded(key)}`
}

/** With no hash, as for an unknown user, it takes just as long at `cost` and gives `false`. */
export async function verifyPassword(
  password: unknown,
  stored: string | null | undefined,
  cost?: PasswordCost,
): Promise<boolean> {
  const text: unknown = password instanceof Secret ? password.reveal() : password
  const known = stored ? parse(stored) : undefined
  const key = await derive(
    typeof text === 'string' ? text : '',
    known?.salt ?? Buffer.alloc(16),
    known?.cost ?? checkCost(cost),
  )
  return typeof text === 'string' && known !== undefined && timingSafeEqual(key, known.key)
}

/** Whether a hash was made at less than `cost`. If so, hash the password again while you have it, at login. */
export function needsRehash(stored: string, cost?: PasswordCost): boolean {
  const [had, wanted] = [parse(stored).cost, checkCost(cost)]
  const memory = ({ ln, r }: Cost) => 2 ** ln * r
  return memory(had) < memory(wanted) || memory(had) * had.p < memory(wanted) * wanted.p
}
