import fc from 'fast-check'
import { cast, change, field, schema } from 'kilonova/data'
import { expect, test } from 'vitest'
import { Post } from './fixtures/post.ts'
import { Sample } from './fixtures/sample.ts'
import { User } from './fixtures/user.ts'

const one = (name, value, options) => cast(Sample, {}, { [name]: value }, [name], options)

test('cast takes only the listed fields', () => {
  expect(cast(Post, {}, { title: 't', user_id: 9, views: 'junk' }, ['title']).changes).toEqual({ title: 't' })
  expect(cast(Post, {}, Object.create({ title: 'inherited' }), ['title']).changes).toEqual({})
  expect(() => cast(Post, {}, {}, ['titel'])).toThrow('no field "titel"')
  expect(() => cast(User, {}, {}, ['home'])).toThrow('castEmbed')
  for (const params of [[], 'text', 5])
    expect(cast(Post, {}, params, ['title']).errors).toEqual({ base: ['must be an object'] })
  for (const params of [undefined, null]) expect(cast(Post, {}, params, ['title']).valid).toBe(true)
})

test.each([
  ['integer', ' 42 ', 42],
  ['integer', '0', 0],
  ['integer', '  ', null],
  ['boolean', 'on', true],
  ['boolean', 'TRUE', true],
  ['boolean', '0', false],
  ['boolean', ['0', 'on'], true],
  ['float', '-1.5e3', -1500],
  ['decimal', ' +00.10', '0.10'],
  ['decimal', 1e-7, '0.0000001'],
  ['bigint', '-9223372036854775808', -(2n ** 63n)],
  ['date', '2024-02-29', '2024-02-29'],
  ['datetime', '2026-03-01T09:30', new Date('2026-03-01T09:30Z')],
  ['datetime', '2026-03-01 09:30:15.5-05:30', new Date('2026-03-01T15:00:15.5Z')],
  ['id', 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
  ['bytes', 'AP8=', Buffer.of(0, 255)],
  ['enums', 'a', ['a']],
  ['enums', ['', 'b'], ['b']],
  ['string', '😀'.repeat(255), '😀'.repeat(255)],
  ['text', ' kept ', ' kept '],
])('a %s reads %j', (name, input, expected) => {
  expect(one(name, input).changes).toEqual({ [name]: expected })
})

test('a time without an offset is in the configured zone', () => {
  const berlin = (text) => one('datetime', text, { timeZone: 'Europe/Berlin' })
  expect(berlin('2026-03-01T09:30').changes.datetime).toEqual(new Date('2026-03-01T08:30Z'))
  expect(berlin('2026-10-25T02:30').changes.datetime).toEqual(new Date('2026-10-25T00:30Z'))
  expect(berlin('2026-03-29T02:30').errors.datetime[0]).toContain('does not exist')
})

test.each([
  ['float', '1,5', '1.5'],
  ['decimal', '1,5', '1.5'],
  ['decimal', JSON.parse('12345678901234567890.12'), 'string of digits'],
  ['float', '1e999', '1.5'],
  ['float', '0x10', '1.5'],
  ['integer', '12abc', '42'],
  ['integer', 1.5, '42'],
  ['integer', 2 ** 31, '2147483647'],
  ['integer', ['1', '2'], '42'],
  ['bigint', 2 ** 53, 'string of digits'],
  ['bigint', '9223372036854775808', 'between'],
  ['date', '03/04/2026', 'YYYY-MM-DD'],
  ['date', '2026-02-30', 'YYYY-MM-DD'],
  ['datetime', '2026-02-30T09:30', 'YYYY-MM-DD'],
  ['datetime', '2026-03-01T24:00', 'YYYY-MM-DD'],
  ['boolean', 'maybe', 'true or false'],
  ['text', 'a\0b', 'cannot be stored'],
  ['text', '\ud800', 'cannot be stored'],
  ['text', { $ne: 1 }, 'text'],
  ['jsonb', { a: [{ '\0': 1 }] }, 'cannot be stored'],
  ['string', 'a'.repeat(256), '255'],
  ['enum', 'b', 'one of: a'],
  ['texts', ['a', 1], 'an item'],
  ['bytes', '***', 'base64'],
])('a %s refuses %j', (name, input, message) => {
  expect(one(name, input).required([name]).errors).toEqual({ [name]: [expect.stringContaining(message)] })
})

test('no input makes cast throw, and what it accepts it accepts again', () => {
  fc.assert(
    fc.property(
      fc.constantFrom(...Sample.fields.keys()),
      fc.oneof(fc.anything({ withBigInt: true, withDate: true }), fc.stringMatching(/^[\d.e+-]{1,12}$/)),
      (name, input) => {
        const { changes } = one(name, input)
        expect(change(Sample, {}, changes).changes).toEqual(changes)
      },
    ),
    { seed: 1, numRuns: 2000 },
  )
})

test('empty text and null clear, a missing key leaves alone, and 0 and false are present', () => {
  const row = { text: 'a', string: 'b', date: '2026-01-01' }
  const changeset = cast(Sample, row, { text: '', date: null, integer: 0, boolean: false }, [
    'text',
    'string',
    'date',
    'integer',
    'boolean',
  ])
  expect(changeset.changes).toEqual({ text: null, date: null, integer: 0, boolean: false })
  expect(Object.keys(changeset.required(['text', 'string', 'date', 'integer', 'boolean', 'id']).errors)).toEqual([
    'text',
    'date',
  ])
  expect(one('text', ' \n').required(['text']).valid).toBe(false)
})

test('length counts characters as people do', () => {
  expect(one('text', '👨‍👩‍👧é🇩🇪e\u0301\r\n').length('text', { is: 5 }).valid).toBe(true)
  const segmenter = new Intl.Segmenter()
  const piece = fc
    .tuple(fc.constantFrom('a', '👨‍👩‍👧', '🇩', '\u0301', '\r\n', '😀'), fc.constantFrom(1, 3, 300, 700))
    .map(([text, times]) => text.repeat(times))
  fc.assert(
    fc.property(fc.array(piece, { minLength: 1, maxLength: 4 }), (pieces) => {
      const text = pieces.join('')
      expect(one('text', text).length('text', { is: [...segmenter.segment(text)].length }).errors).toEqual({})
    }),
    { seed: 1, numRuns: 60 },
  )
})

test('validations add several messages to a field', () => {
  const form = {
    name: field.string(),
    age: field.integer(),
    price: field.decimal(),
    tags: field.array(field.string()),
    password: field.string(),
  }
  const params = {
    name: 'X',
    age: '17',
    price: '0.30000000000000001',
    tags: ['a', 'z'],
    password: 'a',
    password_confirmation: 'b',
  }
  const changeset = cast(form, {}, params, Object.keys(form))
    .length('name', { min: 3 })
    .format('name', /^[a-z]+$/g)
    .validate('name', (name) => (name === 'X' ? 'is reserved' : undefined))
    .number('age', { min: 18 })
    .number('price', { max: '0.3' })
    .length('tags', { max: 1 })
    .inclusion('tags', ['a', 'b'], { message: 'is unknown' })
    .confirmation('password')
  expect(changeset.errors).toEqual({
    name: ['should be at least 3 character(s)', 'has invalid format', 'is reserved'],
    age: ['must be greater than or equal to 18'],
    price: ['must be less than or equal to 0.3'],
    tags: ['should have at most 1 item(s)', 'is unknown'],
    password_confirmation: ['does not match confirmation'],
  })
  expect(() => changeset.validate('name', async () => {})).toThrow('synchronously')
  expect(cast(Post, {}, { price: '1.005' }, ['price']).errors.price).toEqual(['should have at most 2 decimal place(s)'])
})

test('a changeset is a value that can be read, added to and applied', () => {
  const first = cast(Post, { body: 'old' }, { title: 't', views: 'many' }, ['title'])
  const second = first.putChange('views', 3)
  expect([first.getChange('views'), first.getField('views'), second.getField('views'), first.getField('body')]).toEqual(
    [undefined, 0, 3, 'old'],
  )
  expect(second.apply()).toMatchObject({ ok: true, value: { title: 't', body: 'old', views: 3, status: 'draft' } })
  expect([second.addError('title', 'no').apply().ok, second.valid]).toEqual([false, true])
  expect(cast(Post, { body: 'old' }, { views: 'many' }, ['views']).values).toMatchObject({ views: 'many', body: 'old' })
})

test('a mistake in a schema is found when it is made', () => {
  expect(() => schema('a"b', {})).toThrow('KN_BAD_SCHEMA')
  expect(() => schema('t', { a: field.string })).toThrow('"a" in "t"')
  expect(() => schema('t', {}, { indexes: [{ on: ['a'] }] })).toThrow('no stored field "a"')
  expect(() => field.integer().default('x')).toThrow('whole number')
})

test('inclusion compares values as their field spells them', () => {
  const form = { price: field.decimal({ precision: 4, scale: 2 }), at: field.datetime() }
  const errorsFor = (params) =>
    cast(form, {}, params, ['price', 'at'])
      .inclusion('price', ['1.5'])
      .inclusion('at', [new Date(0)]).errors
  expect(errorsFor({ price: '1.5', at: '1970-01-01T00:00Z' })).toEqual({})
  expect(Object.keys(errorsFor({ price: '1.51', at: '1970-01-01T00:01Z' }))).toEqual(['price', 'at'])
})
