import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { json, status } from 'kilonova'
import { expect, test } from 'vitest'
import { cliIn } from '../support/cli.ts'
import { folderWith, freePort, serve } from '../support/serve.ts'

// The fixture packages are only ever read, never run.
const manifest = (name, more) => JSON.stringify({ name, version: '1.1.0', ...more })

function project() {
  const dependencies = { tidy: '^1.0.0', '@acme/busy': '^1.0.0' }
  const cwd = folderWith({
    'package.json': JSON.stringify({ dependencies, devDependencies: { tool: 'file:tool.tgz' } }),
    'package-lock.json': JSON.stringify({
      lockfileVersion: 3,
      packages: {
        '': { dependencies },
        'node_modules/tidy': { version: '1.1.0' },
        'node_modules/@acme/busy': { version: '1.1.0' },
      },
    }),
    'node_modules/tidy/package.json': manifest('tidy'),
    'node_modules/tidy/index.js': 'module.exports = (text) => text.trim()',
    'node_modules/tidy/README.md': "require('fs')",
    'node_modules/tool/package.json': manifest('tool'),
    'node_modules/@acme/busy/package.json': manifest('@acme/busy', {
      dependencies: { deep: '1' },
      scripts: { postinstall: 'node setup.js\x1b[2J' },
    }),
    'node_modules/@acme/busy/index.mjs':
      "import https from 'node:https'\nconst { env } = process\nawait import('child_process')",
    'node_modules/@acme/busy/node_modules/deep/package.json': manifest('deep'),
    'node_modules/@acme/busy/node_modules/deep/lib/a.cjs': 'require("fs/promises");new Function(x)',
    'node_modules/@acme/busy/node_modules/deep/prebuilt': Buffer.from('7f454c46020100', 'hex'),
  })
  const cli = cliIn(cwd)
  function write(path, text) {
    mkdirSync(dirname(join(cwd, 'node_modules', path)), { recursive: true })
    writeFileSync(join(cwd, 'node_modules', path), text)
  }
  async function audit(flags = '--offline', env) {
    const { code, stdout } = await cli.run(`audit deps --json ${flags}`, env)
    return { code, ...JSON.parse(stdout) }
  }
  return { ...cli, write, audit }
}

test('shows what each direct and transitive package can do, and what it could not check', async () => {
  const { audit, ok } = project()
  const { code, packages } = await audit()
  expect([code, packages.map(({ name, via, capabilities }) => [name, via, capabilities])]).toEqual([
    0,
    [
      [
        '@acme/busy',
        undefined,
        {
          'install script': expect.stringContaining('node setup.js'),
          network: 'index.mjs:1',
          environment: 'index.mjs:2',
          subprocess: 'index.mjs:3',
        },
      ],
      [
        'deep',
        '@acme/busy',
        { 'file system': 'lib/a.cjs:1', 'dynamic code': 'lib/a.cjs:1', 'native code': 'prebuilt' },
      ],
      ['tidy', undefined, {}],
      ['tool', undefined, {}],
    ],
  ])
  expect((await audit('--offline --omit-dev')).packages).toHaveLength(3)
  const text = await ok('audit deps', { npm_config_registry: `http://127.0.0.1:${await freePort()}` })
  expect(text).toMatch(/Not checked:\n.*advisories: no registry is in reach.*Obfuscated code can evade/s)
  expect(text).not.toContain('\x1b')
})

test.each([
  ['changed files', 1, { 'tidy/index.js': 'module.exports = String' }, 'npm pack'],
  [
    'gained a capability',
    1,
    { 'tidy/package.json': manifest('tidy', { version: '1.2.0' }), 'tidy/index.js': 'fetch(url)' },
    'tidy@1.1.0',
  ],
  [
    'new install script',
    1,
    {
      '@acme/busy/package.json': manifest('@acme/busy', {
        version: '1.2.0',
        dependencies: { deep: '1' },
        scripts: { postinstall: 'node other.js' },
      }),
    },
    'busy@1.1.0',
  ],
  ['new package', 1, { 'stowaway/index.js': '' }, 'node_modules/stowaway'],
  ['new version', 0, { 'tidy/package.json': manifest('tidy', { version: '1.2.0' }) }, 'diff -ru'],
])('after --accept, %s gives exit code %i', async (change, code, files, read) => {
  const { audit, write } = project()
  await audit('--offline --accept')
  expect(await audit()).toMatchObject({ code: 0, changes: [] })
  for (const [path, text] of Object.entries(files)) write(path, text)
  expect(await audit()).toMatchObject({ code, changes: [{ change, read: expect.stringContaining(read) }] })
  await audit('--offline --accept')
  expect(await audit()).toMatchObject({ code: 0, changes: [] })
})

test('a registry adds deprecated, outdated and very new versions, publishers and advisories', async () => {
  const asked = []
  const release = (name, version, publisher, more) => [
    version,
    { name, version, _npmUser: { name: publisher, email: 'a@example.test' }, dist: {}, ...more },
  ]
  function packument({ params: { name } }) {
    asked.push(name)
    if (name === 'deep') return status(404)
    const isTidy = name === 'tidy'
    return json({
      name,
      'dist-tags': { latest: isTidy ? '2.0.0' : '1.1.0' },
      time: { '1.0.0': '2020-01-01T00:00:00Z', '1.1.0': isTidy ? '2021-01-01T00:00:00Z' : new Date().toISOString() },
      versions: Object.fromEntries([
        release(name, '1.0.0', 'first'),
        isTidy ? release(name, '1.1.0', 'first', { deprecated: 'Use trim' }) : release(name, '1.1.0', 'second'),
      ]),
    })
  }
  const advisory = {
    id: 1,
    url: 'https://advisories.test/1',
    title: 'Trims too much',
    severity: 'high',
    vulnerable_versions: '<2',
  }
  const { url } = await serve((r) => [
    r.get('/-/ping', () => json({})),
    r.post('/-/npm/v1/security/advisories/bulk', () => json({ tidy: [advisory] }, { status: 200 })),
    r.get('/:name', packument),
  ])
  const { code, notes, unchecked } = await project().audit('', {
    npm_config_registry: url,
    npm_config_cache: folderWith(),
    npm_config_update_notifier: 'false',
  })
  expect(notes.map(({ package: name, note }) => `${name} ${note}`)).toEqual([
    expect.stringContaining('@acme/busy@1.1.0 very new'),
    '@acme/busy@1.1.0 changed publisher: second, where 1.0.0 was by first',
    'tidy advisory (high): Trims too much https://advisories.test/1',
    'tidy@1.1.0 deprecated: Use trim',
    'tidy@1.1.0 outdated: the latest is 2.0.0',
  ])
  expect([code, unchecked, asked.includes('tool')]).toEqual([
    0,
    ['tool: it is not from a registry', 'deep@1.1.0: the registry did not describe it'],
    false,
  ])
})

test('an optional peer that is installed counts as production code', async () => {
  const { audit, write } = project()
  write(
    'tidy/package.json',
    manifest('tidy', { peerDependencies: { tool: '*' }, peerDependenciesMeta: { tool: { optional: true } } }),
  )
  expect((await audit('--offline --omit-dev')).packages).toContainEqual(
    expect.objectContaining({ name: 'tool', via: 'tidy' }),
  )
})

test("a workspace's dependencies count as production code", async () => {
  const cwd = folderWith({
    'package.json': JSON.stringify({ workspaces: ['packages/*'] }),
    'packages/web/package.json': manifest('web', { dependencies: { tidy: '1' } }),
    'node_modules/tidy/package.json': manifest('tidy'),
    'node_modules/tool/package.json': manifest('tool'),
  })
  symlinkSync(join(cwd, 'packages/web'), join(cwd, 'node_modules/web'))
  const { packages } = JSON.parse(await cliIn(cwd).ok('audit deps --json --offline --omit-dev'))
  expect(packages.map(({ name, via }) => [name, via])).toEqual([
    ['tidy', 'web'],
    ['web', undefined],
  ])
})

test('createRequire counts as dynamic code, since what it loads cannot be seen', async () => {
  const { audit, write } = project()
  write('tidy/index.js', "const load = createRequire(import.meta.url)\nload('net')")
  const { capabilities } = (await audit()).packages.find(({ name }) => name === 'tidy')
  expect(capabilities).toEqual({ 'dynamic code': 'index.js:1' })
})
