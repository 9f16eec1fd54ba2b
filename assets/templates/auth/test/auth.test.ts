import assert from 'node:assert/strict'
import { test } from 'node:test'
import { insertUser, member, PASSWORD } from './samples/user.ts'
import { visitor } from './support.ts'

test('registering logs in', async () => {
  const response = await visitor().post('/register', {
    form: { email: 'Ada@example.test', password: PASSWORD },
    follow: true,
  })
  assert.match(response.text, /logged in as ada@example.test/)
})

test('an address that is taken is refused', async () => {
  const { email } = await insertUser()
  const response = await visitor().post('/register', { form: { email, password: PASSWORD } })
  assert.match(response.text, /Email has already been taken/)
})

test('logging in needs the right password, and renews the session', async () => {
  const { email } = await insertUser()
  const client = visitor()
  assert.equal((await client.post('/login', { form: { email, password: 'wrong' } })).status, 422)
  const before = client.cookies.get('session_id')
  assert.equal((await client.post('/login', { form: { email, password: PASSWORD } })).headers.location, '/account')
  assert.notEqual(client.cookies.get('session_id'), before)
})

test('logging out shuts the door', async () => {
  const client = await member()
  assert.equal((await client.get('/account')).status, 200)
  await client.post('/logout')
  assert.equal((await client.get('/account')).headers.location, '/login?next=%2Faccount')
})
