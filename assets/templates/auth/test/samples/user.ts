import assert from 'node:assert/strict'
import { register } from '../../src/auth.ts'
import { visitor } from '../support.ts'

export const PASSWORD = 'correct horse battery'

export async function insertUser() {
  const result = await register({ email: `${crypto.randomUUID()}@example.test`, password: PASSWORD })
  if (!result.ok) assert.fail(JSON.stringify(result.error.errors))
  return result.value
}

/** A visitor who is logged in, as the user given or as a new one. */
export async function member(user?: { id: number }) {
  const client = visitor()
  await client.setSession({ user_id: (user ?? (await insertUser())).id })
  return client
}
