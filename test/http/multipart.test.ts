import { readFileSync } from 'node:fs'
import { request } from 'node:http'
import fc from 'fast-check'
import { json } from 'kilonova'
import { parseBody } from 'kilonova/plugins'
import { expect, test } from 'vitest'
import { multipart, serve } from '../support/serve.ts'

async function site() {
  const show = (req) =>
    json({
      fields: req.formList,
      files: req.files.map(({ field, name, path }) => [field, name, readFileSync(path, 'latin1')]),
    })
  const server = await serve((r) => [r.post('/', show)], { plugins: [parseBody()] })
  const upload = (...parts) =>
    server.post('/', {
      headers: { 'content-type': 'multipart/form-data; boundary="b"' },
      body: Buffer.from(`${parts.map((text) => `--b\r\n${text}\r\n`).join('')}--b--\r\n`, 'latin1'),
    })
  return { ...server, upload }
}

const part = (parameters, content = 'x', header = '') =>
  `Content-Disposition: form-data; ${parameters}\r\n${header && `${header}\r\n`}\r\n${content}`
const encoded = (encoding) => `Content-Transfer-Encoding: ${encoding}`

test.each([
  ['filename="27%22 monitor.txt"', '27" monitor.txt'],
  ['filename="27\\"; monitor.txt"', '27"; monitor.txt'],
  ['filename="100%25 a%20b.txt"', '100%25 a%20b.txt'],
  ['filename="M\xe4rz.csv"', 'März.csv'],
  ['filename="M\xc3\xa4rz.csv"', 'März.csv'],
  ['filename*=ISO-8859-1\'\'M%E4rz.csv; filename="Marz.csv"', 'März.csv'],
  ['filename="=?utf-8?B?TcOkcnouY3N2?="', 'März.csv'],
  ['filename="C:\\Users\\a\\b.txt"', 'b.txt'],
  ['FileName=plain.txt', 'plain.txt'],
])('a file name sent as %s', async (parameter, name) => {
  expect((await (await site()).upload(part(`name="f"; ${parameter}`))).json.files).toEqual([['f', name, 'x']])
})

test("a field is read in its own charset, or the form's, and unwrapped", async () => {
  const { json } = await (await site()).upload(
    part('name="a%22"', 'J\xf6rg', 'Content-Type: text/plain; charset=ISO-8859-1'),
    part('name="b"', 'SsO2\r\ncmc=', encoded('BASE64')),
    part('name="c"', 'J=C3=B6=\r\nrg', encoded('quoted-printable')),
    part('name="_charset_"', 'windows-1251'),
    part('name="d"', '\xc4\xe0'),
    part('name="f"; filename="\xc4\xe0.txt"', 'AP8=', encoded('base64')),
  )
  expect(Object.fromEntries(json.fields)).toMatchObject({ 'a"': 'Jörg', b: 'Jörg', c: 'Jörg', d: 'Да' })
  expect(json.files).toEqual([['f', 'Да.txt', '\0\xff']])
})

test('a large base64 file is decoded across chunks', async () => {
  const bytes = Buffer.from(Array.from({ length: 300_001 }, (_, index) => index % 251))
  const lines = bytes.toString('base64').replace(/.{75}/g, '$&\r\n')
  const { json } = await (await site()).upload(part('name="f"; filename="a"', lines, encoded('base64')))
  expect(json.files[0][2] === bytes.toString('latin1')).toBe(true)
})

test.each([
  ['Content-Type: text/plain\r\n\r\nx', 400, 'no name'],
  [part('filename="a"'), 400, 'no name'],
  ['Content-Disposition: form-data; name="a"', 400, 'no headers'],
  [part(`name="a"; x="${'x'.repeat(9000)}"; filename="a"`), 400, 'too long'],
  [part('name="a"', '!!!!', encoded('base64')), 400, 'base64'],
  [part('name="a"', 'x', encoded('x-uuencode')), 415, 'x-uuencode'],
  [part('name="a"', 'x', 'Content-Type: text/plain; charset=klingon'), 415, 'klingon'],
  [part('name="a"', 'x', 'Content-Type: multipart/mixed; boundary=c'), 415, 'itself multipart'],
])('a part that cannot be read is refused, and never skipped: %#', async (bad, status, words) => {
  const { upload } = await site()
  for (const parts of [
    [bad, part('name="z"')],
    [part('name="z"'), bad],
  ])
    expect(await upload(...parts)).toMatchObject({ status, json: { message: expect.stringContaining(words) } })
})

test('any form arrives whole, however it is cut into chunks', async () => {
  const { port } = await site()
  const content = fc
    .array(fc.constantFrom('\r\n', '--', '-', 'a', '\r\n\r\n', '------formdata-undici-0'), { maxLength: 8 })
    .map((all) => all.join(''))
  const entry = fc.tuple(fc.constantFrom('a', 'b"c', 'é;d=', 'e\\'), fc.boolean(), content)
  const property = fc.asyncProperty(
    fc.array(entry, { minLength: 1, maxLength: 5 }),
    fc.integer({ min: 1, max: 90 }),
    async (entries, size) => {
      const { headers, body } = await multipart(
        entries.map(([name, isFile, text]) => [name, isFile ? ['f.txt', text] : text]),
      )
      const sent = request({ host: '127.0.0.1', port, method: 'POST', headers, agent: false })
      const answered = new Promise((resolve) => sent.on('response', resolve))
      // Each chunk of a chunked body reaches the parser alone, if it has a turn to itself.
      for (let start = 0; start < body.length; start += size)
        await new Promise((done) => sent.write(body.subarray(start, start + size), () => setImmediate(done)))
      sent.end()
      expect(JSON.parse(Buffer.concat(await (await answered).toArray()))).toEqual({
        fields: entries.filter(([, isFile]) => !isFile).map(([name, , text]) => [name, text]),
        files: entries.filter(([, isFile]) => isFile).map(([name, , text]) => [name, 'f.txt', text]),
      })
    },
  )
  await fc.assert(property, { seed: 13, numRuns: 120 })
})
