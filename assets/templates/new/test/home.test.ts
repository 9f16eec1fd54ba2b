import assert from 'node:assert/strict'
import { test } from 'node:test'
import { visitor } from './support.ts'

test('the home page greets', async () => {
  const response = await visitor().get('/')
  assert.equal(response.status, 200)
  assert.match(response.text, /Welcome/)
})
