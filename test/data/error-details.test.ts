import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { cast, change, field } from 'kilonova/data'
import { expect, test } from 'vitest'
import { root } from '../support/process.ts'
import { Post } from './fixtures/post.ts'
import { Sample } from './fixtures/sample.ts'

test('each error has a code and its values, beside its message', () => {
  const params = { title: 'ab', views: '-1', status: 'x', price: '1.234', big: 'many' }
  const { details, errors } = cast(Post, {}, params, Object.keys(params))
    .length('title', { min: 3, message: 'is short' })
    .number('views', { min: 0n })
    .required(['body'])
    .validate('title', () => ({ code: 'rude', message: 'is rude', values: { word: 'ab' } }))
    .addError('base', 'is closed')
  expect(details).toEqual({
    title: [
      { code: 'min_length', values: { min: 3 }, message: 'is short' },
      { code: 'rude', values: { word: 'ab' }, message: 'is rude' },
    ],
    body: [{ code: 'required', values: {}, message: "can't be blank" }],
    status: [{ code: 'inclusion', values: { allowed: ['draft', 'published'] }, message: errors.status[0] }],
    views: [{ code: 'min', values: { min: '0' }, message: 'must be greater than or equal to 0' }],
    big: [{ code: 'type', values: { type: 'integer' }, message: errors.big[0] }],
    price: [{ code: 'max_decimals', values: { max: 2 }, message: errors.price[0] }],
    base: [{ code: 'invalid', values: {}, message: 'is closed' }],
  })
})

test('the manual lists every code', () => {
  const folder = join(root, 'src/data')
  const sources = readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.ts'))
  const codes = sources.flatMap((name) => [
    ...readFileSync(join(folder, name), 'utf8').matchAll(/new Invalid\(\s*'(\w+)'/g),
  ])
  const manual = readFileSync(join(root, 'docs/schemas.md'), 'utf8')
  expect(codes.length).toBeGreaterThan(20)
  expect(codes.map(([, code]) => code).filter((code) => !manual.includes(`\`${code}\``))).toEqual([])
})

test('a blank is null only where the type has null', () => {
  const form = { name: field.string(), page: field.integer().default(1), note: field.text().nullable() }
  const blank = (data) => cast(form, data, { name: '', page: '', note: '' }, ['name', 'page', 'note'])
  expect([blank({}).getChange('name'), blank({}).getField('page'), blank({}).getChange('note')]).toEqual([
    undefined,
    undefined,
    null,
  ])
  expect([blank({}).changes, blank({}).apply().value]).toStrictEqual([{ note: null }, { note: null }])
  expect(blank({ name: 'Ada' }).apply().error.errors).toEqual({ name: ["can't be blank"] })
})

test('notBlank lets a field be left out, and not be sent empty', () => {
  const errors = (params) => cast(Post, { body: null }, params, ['title', 'body']).notBlank(['title', 'body']).errors
  expect([errors({}), errors({ title: 'a' })]).toEqual([{}, {}])
  expect(Object.keys(errors({ title: ' ', body: null }))).toEqual(['title', 'body'])
  expect(change(Post, {}, { title: '' }).notBlank(['title']).valid).toBe(false)
})

test('a time that comes back unedited is no change, also in the hour that clocks repeat', () => {
  const sent = (stored, datetime) =>
    cast(Sample, { datetime: stored }, { datetime }, ['datetime'], { timeZone: 'Europe/Oslo' }).changes.datetime
  const [first, second] = [new Date('2025-10-26T00:30Z'), new Date('2025-10-26T01:30Z')]
  expect([sent(first, '2025-10-26T02:30'), sent(second, '2025-10-26T02:30')]).toEqual([undefined, undefined])
  expect(sent(second, '2025-10-26T02:45')).toEqual(new Date('2025-10-26T01:45Z'))
  expect(sent(sent(null, '2025-06-01T12:00:00.123456'), '2025-06-01T12:00:00.123')).toBeUndefined()
})
