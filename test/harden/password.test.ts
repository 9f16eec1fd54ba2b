import { Secret } from 'kilonova'
import { hashPassword, needsRehash, secureCompare, verifyPassword } from 'kilonova/harden'
import { expect, test } from 'vitest'

const cheap = { ln: 4 }

test('a hash is salted, and verifies its own password only, however that was typed', async () => {
  const hash = await hashPassword('caf\u00e9', cheap)
  expect(hash).not.toBe(await hashPassword('caf\u00e9', cheap))
  const tries = ['cafe\u0301', new Secret('caf\u00e9'), 'cafe', ['caf\u00e9'], undefined]
  expect(await Promise.all(tries.map((password) => verifyPassword(password, hash)))).toEqual([
    true,
    true,
    false,
    false,
    false,
  ])
  expect([
    await verifyPassword('', null, cheap),
    await verifyPassword(undefined, await hashPassword('', cheap)),
  ]).toEqual([false, false])
})

test('parameters can be raised', async () => {
  const current = await hashPassword('a')
  expect(current).toMatch(/^\$scrypt\$v=1\$ln=15,r=8,p=3\$/)
  expect([needsRehash(await hashPassword('a', cheap)), needsRehash(current), needsRehash(current, { ln: 16 })]).toEqual(
    [true, false, true],
  )
})

test('a malformed or ruinous hash is an error', async () => {
  for (const hash of ['plain', (await hashPassword('a', cheap)).replace('ln=4', 'ln=40')])
    await expect(verifyPassword('a', hash)).rejects.toThrow('KN_BAD_VALUE')
})

test('secureCompare', () => {
  expect([secureCompare('a', new Secret('a')), secureCompare(Buffer.from('a'), 'a')]).toEqual([true, true])
  expect([secureCompare('a', 'ab'), secureCompare(undefined, undefined), secureCompare(['a'], 'a')]).toEqual([
    false,
    false,
    false,
  ])
})
