import { Readable } from 'node:stream'
import { csv, Secret } from 'kilonova'
import { expect, test } from 'vitest'
import { gate, rawConnection, serve } from '../support/serve.ts'

async function written(rows, init) {
  const { text } = await (await serve((r) => [r.get('/', () => csv(rows, init))])).get('/')
  expect(text[0]).toBe('\ufeff')
  return text.slice(1)
}

test('objects get headings, and each kind of value its text', async () => {
  const row = {
    a: 'Jörg "J", jr',
    b: 'x\ny',
    c: null,
    d: new Date(0),
    e: 10n ** 20n,
    f: false,
    g: [1],
    h: new Secret('x'),
    i: 'a;b',
  }
  expect(await written([row])).toBe(
    'a,b,c,d,e,f,g,h,i\r\n"Jörg ""J"", jr","x\ny",,1970-01-01T00:00:00.000Z,100000000000000000000,false,[1],[redacted],"a;b"\r\n',
  )
})

test('what a spreadsheet would run stays text, and negative numbers stay numbers', async () => {
  const cells = ['=1+1', '+47 1', '-1+1', '@SUM(A1)', ' =1', '＝1', 'a=b', '-12.50', -3n, -1e-7, '-.5']
  expect(await written([cells], { columns: ['=A', ...'bcdefghijk'] })).toBe(
    "'=A,b,c,d,e,f,g,h,i,j,k\r\n'=1+1,'+47 1,'-1+1,'@SUM(A1),' =1,'＝1,a=b,-12.50,-3,-1e-7,-.5\r\n",
  )
})

test('columns choose, order and name, also with no rows', async () => {
  const rows = [{ id: 1, secret: 'x', total: 2 }, { total: 3 }]
  expect(await written(rows, { columns: { total: 'Sum', id: 'No.' }, separator: ';' })).toBe('Sum;No.\r\n2;1\r\n3;\r\n')
  expect(await written([], { columns: ['a', 'b'] })).toBe('a,b\r\n')
  expect(
    await written([
      { a: 1, b: 2 },
      { b: 4, a: 3 },
    ]),
  ).toBe('a,b\r\n1,2\r\n3,4\r\n')
  expect(await written([[null], [], ['x']])).toBe('""\r\n""\r\nx\r\n')
})

test('it takes any iterable, and is a download if asked', async () => {
  async function* generated() {
    yield [1]
  }
  for (const rows of [
    new Set([[1]]),
    generated(),
    generated,
    Readable.from([[1]]),
    Readable.toWeb(Readable.from([[1]])),
  ])
    expect(await written(rows)).toBe('1\r\n')
  const { headers } = await (await serve((r) => [r.get('/', () => csv([], { download: 'a.csv' }))])).get('/')
  expect(headers).toMatchObject({
    'content-type': 'text/csv; charset=utf-8',
    'content-disposition': 'attachment; filename="a.csv"',
  })
})

test.each([
  [[{ a: 1 }, { a: 1, b: 2 }], 'row 2 has "b"'],
  [['text'], 'row 1 is a string'],
  [[[Promise.resolve(1)]], 'await'],
])('a row that cannot be written whole is an error: %#', async (rows, words) => {
  const { get, logs } = await serve((r) => [r.get('/', () => csv(rows))])
  expect((await get('/')).status).toBe(500)
  expect(logs[0].err.message).toContain(words)
})

test('an endless source is released when the client leaves', async () => {
  const released = gate()
  function* endless() {
    try {
      for (let id = 0; ; id++) yield { id }
    } finally {
      released.open(true)
    }
  }
  const { port } = await serve((r) => [r.get('/', () => csv(endless()))])
  const client = await rawConnection(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n')
  await expect.poll(() => client.received).toContain('\r\n100\r\n')
  client.socket.destroy()
  expect(await released.opened).toBe(true)
})

test('decimals can have a comma', async () => {
  const rows = [[1.5, '1.250', '-12.50', '-1.234,50', '1.2.3', 7]]
  expect(await written(rows, { separator: ';', decimalMark: ',' })).toBe(
    '"1,5";"1,250";"-12,50";"-1.234,50";1.2.3;7\r\n',
  )
})

test('rows go out while the source waits, and a failure after that cuts the download', async () => {
  const seen = gate()
  async function* slow() {
    yield { id: 'first' }
    await seen.opened
    throw new Error('lost')
  }
  const { port } = await serve((r) => [r.get('/', () => csv(slow))])
  const client = await rawConnection(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n')
  await expect.poll(() => client.received, { timeout: 3000 }).toContain('first')
  seen.open()
  await client.closed
  expect(client.received).not.toMatch(/\r\n0\r\n\r\n$/)
})

test('text columns keep their points, a set or a map its items, and a row must fit its headings', async () => {
  const row = { version: '1.10', total: '1.10', set: new Set([1]), map: new Map([[1, 2]]) }
  expect(await written([row], { separator: ';', decimalMark: ',', textColumns: ['version'] })).toBe(
    'version;total;set;map\r\n1.10;"1,10";[1];"{""1"":2}"\r\n',
  )
  const { get, logs } = await serve((r) => [r.get('/', () => csv([[1, 2, 3]], { columns: ['a', 'b'] }))])
  expect([(await get('/')).status, JSON.stringify(logs)]).toEqual([500, expect.stringContaining('3 cells')])
})

test('a column that no row has is an error', async () => {
  const { get, logs } = await serve((r) => [r.get('/', () => csv([{ total: 1 }], { columns: ['totl'] }))])
  expect([(await get('/')).status, JSON.stringify(logs)]).toEqual([500, expect.stringContaining('totl')])
})

test('a heading keeps its point, and a text column must be one of the columns', async () => {
  const init = { separator: ';', decimalMark: ',', columns: { a: '2.10' } }
  expect(await written([{ a: 1.5 }], init)).toBe('2.10\r\n"1,5"\r\n')
  for (const columns of [init.columns, undefined]) {
    const { get, logs } = await serve((r) => [r.get('/', () => csv([{ a: 1 }], { columns, textColumns: ['2.10'] }))])
    expect([(await get('/')).status, logs[0].msg]).toEqual([500, expect.stringContaining('textColumns')])
  }
})
