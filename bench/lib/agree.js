import assert from 'node:assert/strict'

const OF_THE_CONNECTION = ['date', 'connection', 'keep-alive']
const CHANGING = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|20[2-9]\d-\d\d-\d\dT[\d:.]{12}Z/g

/** An answer, without what may rightly differ: the connection's headers, a charset, new ids and the present time. */
export async function answerOf(url, { path = '/', ...request }) {
  const response = await fetch(url + path, request)
  const headers = [...response.headers]
    .filter(([name]) => !OF_THE_CONNECTION.includes(name))
    .map(([name, value]) => [name, value.replace(/; ?charset=utf-8/i, '').replace(CHANGING, '…')])
  return {
    status: response.status,
    headers: Object.fromEntries(headers),
    body: (await response.text()).replace(CHANGING, '…'),
  }
}

/** Fails unless every contender succeeded with the same answer. */
export function assertSame(answers) {
  const [[firstName, first], ...others] = answers
  assert.ok(first.status < 300, `${firstName} answered ${first.status}: ${first.body}`)
  for (const [name, answer] of others) assert.deepEqual({ [name]: answer }, { [name]: first })
}
