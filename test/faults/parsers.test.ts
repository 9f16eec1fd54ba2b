import fc from 'fast-check'
import { KilonovaError } from 'kilonova'
import { cast, field, sql } from 'kilonova/data'
import { expect, test } from 'vitest'
import { formatInZone } from '../../src/base/time/time-zone.ts'
import { compareNumbers } from '../../src/data/schema/number-types.ts'
import { arrayReader, READERS, writeArray } from '../../src/data/sql/wire.ts'
import { decodeForm, decodeJson, mediaType } from '../../src/http/bodies/body.ts'
import { weights } from '../../src/http/headers/headers.ts'
import { decodePath } from '../../src/http/request/path.ts'
import { trustProxies } from '../../src/http/request/proxy.ts'
import { parsePattern } from '../../src/router/pattern.ts'
import { checkPreconditions, chooseRange } from '../../src/static/conditional.ts'
import { Comment, Post } from '../data/fixtures/post.ts'

const holds = (...args) => fc.assert(fc.property(...args), { seed: 1, numRuns: 500 })
const madeOf = (...pieces) => fc.string({ unit: fc.constantFrom(...pieces), maxLength: 20 })
const noise = madeOf(...'%&=+;,:/*"\\[]{} .-0129aqé\0\ud800', 'bytes=', 'charset=', 'utf-16', '%E9', '%C3%A9')

test.each([
  ['a path', (text) => decodePath(`/${text}`)],
  ['a route', (text) => parsePattern(`/${text}`)],
  ['a form', (text) => decodeForm(Buffer.from(text, 'latin1'), mediaType(`a;${text}`).charset, 5)],
  ['JSON', (text) => decodeJson(Buffer.from(text, 'latin1'), 'utf-8', 3)],
  ['Accept', weights],
  [
    'preconditions',
    (text) => checkPreconditions({ 'if-match': text, 'if-modified-since': text }, { etag: '"a"', modifiedMs: 0 }),
  ],
  [
    'nested form fields',
    (text) =>
      cast(Post, {}, { [`comments[0]${text}`]: text }, []).castAssoc('comments', (data, params) =>
        cast(Comment, data, params, ['body']),
      ),
  ],
  ['a value for sql', (text) => sql`${[text]}`],
])('reading %s either works or fails with an error of our own', (_, read) => {
  holds(noise, (text) => {
    let failure = new KilonovaError('KN_BAD_VALUE', 'none')
    try {
      read(text)
    } catch (error) {
      failure = error
    }
    expect(failure).toBeInstanceOf(KilonovaError)
  })
})

test('a media type and its weights are read whatever the case and spacing', () => {
  const space = madeOf(' ', '\t')
  holds(space, space, fc.integer({ min: 0, max: 1000 }), (a, b, weight) => {
    expect(mediaType(`Text/X${a};${b}x=1;${a}Charset="Latin1"`)).toEqual({ essence: 'text/x', charset: 'latin1' })
    expect([...weights(`GZip${a};${b}Q=${weight / 1000},${a}br`)]).toEqual([
      ['gzip', weight / 1000],
      ['br', 1],
    ])
  })
})

test('a range always lies inside the file', () => {
  holds(madeOf(...'-,0159 '), fc.nat(200), (spec, size) => {
    const range = chooseRange({ range: `bytes=${spec}` }, { etag: '', modifiedMs: 0 }, size)
    expect(typeof range !== 'object' || (range.start >= 0 && range.start <= range.end && range.end < size)).toBe(true)
  })
})

test('nothing that a client puts in X-Forwarded-For outranks what its proxy appended', () => {
  const resolve = trustProxies(['127.0.0.1'])
  holds(fc.oneof(noise, fc.ipV4(), fc.ipV6()), (claim) => {
    expect(resolve({ ip: '127.0.0.1' }, { 'x-forwarded-for': `${claim}, 192.0.2.1` }).ip).toBe('192.0.2.1')
  })
})

test('an array survives its text form', () => {
  holds(fc.array(fc.option(fc.oneof(noise, fc.constant('NULL')))), (items) => {
    expect(arrayReader(String)(writeArray(items, String))).toEqual(items)
  })
})

test('an instant survives being written in any zone, and read by cast and by the driver', () => {
  const instant = fc.date({ min: new Date('1980-01-01'), max: new Date('2100-01-01'), noInvalidDate: true })
  holds(instant, fc.constantFrom('UTC', 'Asia/Kathmandu', 'America/St_Johns', 'Pacific/Chatham'), (at, zone) => {
    const text = formatInZone(at, zone)
    expect([
      cast({ at: field.datetime() }, {}, { at: text }, ['at']).changes.at,
      READERS[1184](text.replace('T', ' ').replace('Z', '+00')),
    ]).toEqual([at, at])
  })
})

test('a decimal keeps the value and order of any number, but takes more than 15 digits only as text', () => {
  const number = fc.double({ noNaN: true, noDefaultInfinity: true })
  holds(number, number, (a, b) => {
    const read = (given) => cast({ n: field.decimal() }, {}, { n: given }, ['n']).changes.n
    const n = read(String(a))
    expect(read(a)).toBe(a.toExponential().replace(/e.*|\D/g, '').length > 15 ? undefined : n)
    expect([Number(n) === a, compareNumbers(n, b)]).toEqual([true, a === b ? 0 : a < b ? -1 : 1])
  })
})
