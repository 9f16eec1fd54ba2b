import { format, inspect } from 'node:util'
import { createLogger, html, json, Secret, view } from 'kilonova'
import { sql } from 'kilonova/data'
import { postgresBackend } from 'kilonova/postgres'
import { redisBackend } from 'kilonova/redis'
import { expect, test } from 'vitest'
import { repoForTest } from '../support/database.ts'
import { folderWith, serve } from '../support/serve.ts'
import { services } from '../support/services.ts'

const secret = new Secret('CANARY')
const deeply = { depth: 20, showHidden: true, customInspect: false }

test('a secret is redacted in conversion, JSON, inspection and logs, until it is revealed', () => {
  const shown = [
    `${secret}`,
    ''.concat(secret),
    JSON.stringify({ secret }),
    inspect({ secret }),
    format('%s %j %o', secret, secret, secret),
    html`${secret}`.markup,
    new Error(secret).stack,
  ]
  for (const style of ['json', 'pretty'])
    createLogger({ format: style, write: (line) => shown.push(line) }).info({ secret }, secret)
  expect(shown).toEqual(shown.map(() => expect.stringContaining('[redacted]')))
  expect(shown + inspect([secret, { ...secret }, structuredClone(secret)], deeply)).not.toContain('CANARY')
  expect(secret.reveal()).toBe('CANARY')
})

test('a secret is redacted in replies, templates and the development error page', async () => {
  const views = folderWith({
    'page.liquid':
      '{{ secret }} {{ secret | json }} {{ secret | upcase }} {{ secret.reveal }} {% for part in secret %}{{ part }}{% endfor %}',
  })
  const crash = () => Promise.reject(Object.assign(new Error(`bad key ${secret}`), { secret }))
  const { get } = await serve(
    (r) => [r.get('/json', () => json(secret)), r.get('/view', () => view('page', { secret })), r.get('/crash', crash)],
    { views, environment: 'development' },
  )
  for (const path of ['/json', '/view', '/crash']) {
    const { text } = await get(path, { headers: { accept: 'text/html' } })
    expect([text.includes('[redacted]'), text.includes(secret.reveal())]).toEqual([true, false])
  }
})

test('the framework holds its own URLs as secrets', () => {
  const held = [
    repoForTest({ url: 'postgres://u:CANARY@127.0.0.1:1/db' }),
    postgresBackend({ url: 'postgres://u:CANARY@127.0.0.1:1/db' }),
    redisBackend({ url: 'redis://:CANARY@127.0.0.1:1' }),
  ]
  expect(inspect(held, deeply)).not.toContain('CANARY')
})

test.runIf(services.DATABASE_URL)("a driver's error that quotes the password is scrubbed", async () => {
  const url = new URL(services.DATABASE_URL)
  url.password ||= 'CANARY'
  url.pathname = url.password
  const error = await repoForTest({ url: url.href })
    .query(sql`select 1`)
    .catch((thrown) => thrown)
  expect([error.message.includes('database "[redacted]"'), inspect(error, deeply).includes(url.password)]).toEqual([
    true,
    false,
  ])
})
