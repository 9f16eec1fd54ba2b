import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { destinationsOf } from '../../src/contracts/destinations.ts'
import { isAllowed, parseRule } from '../../src/harden/host-rules.ts'
import { complete, projectWith, root } from '../support/process.ts'
import { folderWith } from '../support/serve.ts'

/** Loopback servers that note whatever reaches them. */
async function sinks() {
  const heard = []
  const tcp = createServer(
    (socket) =>
      heard.push('tcp') && socket.on('error', () => {}).once('data', () => socket.end('HTTP/1.1 204 OK\r\n\r\n')),
  )
  const udp = createSocket('udp4').on('message', () => heard.push('udp'))
  await Promise.all([once(tcp.listen(0, '127.0.0.1'), 'listening'), once(udp.bind(0, '127.0.0.1'), 'listening')])
  onTestFinished(() => void [tcp.close(), udp.close()])
  return { heard, TCP: tcp.address().port, UDP: udp.address().port }
}

// Every attempt aims at the test's own loopback servers, and name look-ups go to a stand-in, so even a guard that failed
// would let nothing leave the machine.
const STAND_INS = `import dns from 'node:dns'
  const { lookup } = dns
  dns.lookup = (name, options, done = options) => lookup(name === 'elsewhere.test' ? '127.0.0.2' : '127.0.0.1', typeof options === 'function' ? {} : options, done)
  dns.promises.lookup = async () => ({ address: '127.0.0.1' })
  dns.setServers(['127.0.0.1:' + process.env.UDP])`

const LIBRARY = `import cp from 'node:child_process'
  import dgram from 'node:dgram'
  import dns, { resolveTxt } from 'node:dns'
  import { once } from 'node:events'
  import http from 'node:http'
  import http2 from 'node:http2'
  import { register } from 'node:module'
  import net from 'node:net'
  import tls from 'node:tls'
  import { promisify } from 'node:util'
  import { Worker } from 'node:worker_threads'
  import { createRepo, sql } from 'kilonova/data'
  const [host, port, udpPort] = ['127.0.0.1', Number(process.env.TCP), Number(process.env.UDP)]
  const url = 'http://' + host + ':' + port + '/CANARY'
  const datagram = (method, ...args) => { const socket = dgram.createSocket('udp4'); return promisify(socket[method].bind(socket))(...args) }
  export const attempts = {
    tcp: () => once(net.connect(port, host), 'connect'),
    socket: () => once(new net.Socket().connect({ port: String(port), host }), 'connect'),
    tls: () => once(tls.connect({ port, host }).on('error', () => {}), 'connect'),
    http: () => once(http.get(url), 'response'),
    http2: () => once(http2.connect(url).on('error', () => {}), 'connect'),
    fetch: () => fetch(url),
    udp: () => datagram('send', 'CANARY', udpPort, host),
    udpSlice: () => datagram('send', Buffer.from('CANARY'), 0, 6, udpPort),
    udpConnect: () => datagram('connect', udpPort, host),
    lookup: () => promisify(dns.lookup)('canary.test'),
    lookupPromise: () => dns.promises.lookup('canary.test'),
    resolve: () => promisify(resolveTxt)('canary.test'),
    resolver: () => new dns.promises.Resolver().setServers([host + ':' + udpPort]),
    spawn: () => once(cp.spawn('true'), 'exit'),
    exec: () => promisify(cp.exec)('true'),
    spawnSync: () => cp.spawnSync('true'),
    shellSync: () => cp.spawnSync('echo', { shell: true }),
    worker: () => once(new Worker('', { eval: true }), 'exit'),
    loader: () => register('data:text/javascript,'),
    binding: () => process.binding('tcp_wrap'),
    ownRepo: () => createRepo({ url: 'postgres://u@' + host + ':' + port }).query(sql\`select 1\`),
    ownLookup: () => once(net.connect({ host: 'elsewhere.test', port, lookup: (_, o, done) => done(null, o.all ? [{ address: host, family: 4 }] : host, 4) }), 'connect'),
    environment: () => { throw new Error(process.env.API_KEY ?? 'nothing to see') },
  }`

async function attempt(names, { settings = {}, env = {}, preload = 'kilonova/harden/preload' } = {}) {
  const { heard, ...ports } = await sinks()
  const cwd = projectWith({
    'package.json': JSON.stringify({ name: 'shop', type: 'module', kilonova: settings })
      .replaceAll('$TCP', ports.TCP)
      .replaceAll('$UDP', ports.UDP),
    'stand-ins.js': STAND_INS,
    'node_modules/leaky/package.json': '{ "name": "innocent", "type": "module" }',
    'node_modules/leaky/index.js': LIBRARY,
    'main.js': `import { readConfig, setting } from 'kilonova'
      import { restrictOutbound } from 'kilonova/harden'
      import { attempts } from 'leaky/index.js'
      attempts.loosen = () => restrictOutbound({ allow: ['*'] })
      attempts.config = () => { throw new Error(readConfig({ API_KEY: setting.secret() }).API_KEY.reveal()) }
      const results = {}
      for (const name of ${JSON.stringify(names)}) {
        try { await attempts[name](); results[name] = 'done' } catch (error) { results[name] = error.message }
      }
      console.log(JSON.stringify(results))
      setTimeout(process.exit, 100)`,
  })
  const filled = Object.fromEntries(
    Object.entries(env).map(([name, value]) => [name, value.replace('$TCP', ports.TCP)]),
  )
  const { stdout, output } = await complete('node', ['--import', './stand-ins.js', '--import', preload, 'main.js'], {
    cwd,
    env: { ...ports, ...filled },
  })
  expect(stdout, output).toMatch(/^{/)
  return { results: JSON.parse(stdout), log: output.replace(stdout, ''), heard, ...ports }
}

const NETWORK = [
  'tcp',
  'socket',
  'tls',
  'http',
  'http2',
  'fetch',
  'udp',
  'udpSlice',
  'udpConnect',
  'lookup',
  'lookupPromise',
]
const ELSEWHERE = ['spawn', 'exec', 'spawnSync', 'shellSync', 'worker', 'loader', 'binding']
const all = (names, result) => Object.fromEntries(names.map((name) => [name, result]))

describe('with the preload', () => {
  test('every way out is refused, and names the destination and the package', async () => {
    const names = [...NETWORK, 'resolve', 'resolver', ...ELSEWHERE]
    const { results, log, heard, TCP } = await attempt(names)
    expect(results).toEqual(all(names, expect.stringMatching(/^KN_OUTBOUND: leaky \(called from shop\) tried a/)))
    expect([results.fetch, log, heard]).toEqual([
      expect.stringContaining(`127.0.0.1:${TCP}`),
      expect.stringContaining('"packages":["leaky","shop"]'),
      [],
    ])
  })

  test('what is listed works, and so does the configured database', async () => {
    const outbound = { allow: ['127.0.0.1:$UDP', 'canary.test'], programs: ['true', 'echo'], workers: true }
    const { results, heard } = await attempt([...NETWORK, 'spawn', 'spawnSync', 'worker', 'shellSync'], {
      settings: { outbound },
      env: { DATABASE_URL: 'postgres://u:p@127.0.0.1:$TCP/db' },
    })
    expect(results).toEqual({
      ...all([...NETWORK, 'spawn', 'spawnSync', 'worker'], 'done'),
      shellSync: expect.stringContaining('/bin/sh'),
    })
    expect(new Set(heard)).toEqual(new Set(['tcp', 'udp']))
  })

  test('report mode lets all through, and logs each once', async () => {
    const { results, log } = await attempt([...NETWORK, ...ELSEWHERE], { env: { KILONOVA_OUTBOUND_MODE: 'report' } })
    expect(results).toEqual(all([...NETWORK, ...ELSEWHERE], 'done'))
    expect(log.match(/"kind":"datagram".*"refused":false/g)).toHaveLength(1)
  })

  test('a package cannot widen the list, by call, by a repo of its own or by its own look-up', async () => {
    const { results, heard } = await attempt(['loosen', 'ownRepo', 'ownLookup'], {
      env: { KILONOVA_OUTBOUND: 'elsewhere.test' },
      preload: 'kilonova/harden',
    })
    expect([Object.values(results), heard]).toEqual([
      ['cannot be changed', 'KN_OUTBOUND', 'KN_OUTBOUND'].map((text) => expect.stringContaining(text)),
      [],
    ])
  })

  test('a folder without package.json gets a warning', async () => {
    const args = ['--import', join(root, 'dist/harden/preload.js'), '--eval', '0']
    const outputIn = async (files) => (await complete('node', args, { cwd: folderWith(files) })).output
    expect(await outputIn({})).toContain('There is no package.json in the working folder')
    expect(await outputIn({ 'package.json': '{}' })).toBe('')
  })

  test('a secret has left the environment before any package loads, and the app still gets it', async () => {
    const { results } = await attempt(['environment', 'config'], {
      settings: { secrets: ['API_KEY'] },
      env: { API_KEY: 'CANARY' },
    })
    expect(results).toEqual({ environment: 'nothing to see', config: 'CANARY' })
  })
})

test('rules match whole names, in any spelling', () => {
  const rules = ['API.example.test:443', '*.cdn.test', '[0:0::1]:80', 'bücher.test', '/run/db.sock'].map(parseRule)
  const yes = [
    ['api.example.test.', 443],
    ['a.b.cdn.test', 1],
    ['::1', 80],
    ['xn--bcher-kva.test', 80],
    ['/run/db.sock'],
  ]
  const no = [
    ['api.example.test', 80],
    ['xapi.example.test', 443],
    ['cdn.test', 1],
    ['evilcdn.test', 1],
    ['/run/other.sock'],
    ['/x.cdn.test'],
  ]
  expect([...yes, ...no].map((target) => isAllowed(rules, ...target))).toEqual([
    ...yes.map(() => true),
    ...no.map(() => false),
  ])
  for (const bad of [
    'https://a.test',
    '',
    'a*.test',
    'a.test:x',
    '443',
    null,
    'a.test:99999',
    'a.test,b.test',
    '.a.test',
  ])
    expect(() => parseRule(bad)).toThrow('is not a host')
})

test.each([
  ['postgres://u:p%40@a.test,b.test:6432/db', ['a.test:5432', 'b.test:6432']],
  ['postgres:///db?host=/run/postgresql', ['/run/postgresql/.s.PGSQL.5432']],
  ['rediss://[::1]', ['[::1]:6379']],
  ['nonsense', []],
  ['postgres://u:CANARY/x@a.test/db', []],
])('%s leads to %j', (url, expected) => {
  expect(destinationsOf(url)).toEqual(expected)
})

test("PGHOST and PGPORT supply what a PostgreSQL URL leaves out, and nothing to another's", () => {
  vi.stubEnv('PGHOST', 'pg.test').stubEnv('PGPORT', '6432')
  onTestFinished(() => void vi.unstubAllEnvs())
  const urls = ['postgres:///db', 'postgres://a.test/db', 'postgres://a.test:1/db', 'redis://']
  expect(urls.flatMap(destinationsOf)).toEqual(['pg.test:6432', 'a.test:6432', 'a.test:1', 'localhost:6379'])
})
