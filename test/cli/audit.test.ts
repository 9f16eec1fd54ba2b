import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { auditSource } from '../../src/cli/audit/source-rules.ts'
import { cliIn, newApp } from '../support/cli.ts'
import { complete, projectWith, root } from '../support/process.ts'

/** An app that passes, but for the one thing that a case changes. */
function appWith({
  options = '',
  chain = '',
  plugins = `recommended({ ${chain} })`,
  groups = '',
  routes = '',
  files = {},
}) {
  const cwd = projectWith({
    'app.js': `import { createApp, group, text } from 'kilonova'
      import { correlationId, recommended } from 'kilonova/plugins'
      const ok = () => text('ok')
      const signedIn = async (req) => (await req.session()).exists
      export default createApp({ ${options} plugins: ${plugins}, routes: [
        group({ security: false }, (r) => [r.get('/', ok), ${routes}]),
        group({ prefix: '/account', security: signedIn }, (r) => [r.post('/', ok)]),
        ${groups}
      ] })`,
    ...files,
  })
  return cliIn(cwd)
}

const without = (name) => `recommended().filter((plugin) => plugin.name !== '${name}')`
const manifest = (more) => ({ 'package.json': JSON.stringify({ type: 'module', ...more }) })

test.each([
  ['development-mode', 'createApp', { options: "environment: 'test'," }],
  ['stack-traces', 'createApp', { options: 'errors: { stackTraces: true },' }],
  ['no-https', "the app's plugins", { plugins: without('forceSsl') }],
  ['no-hsts', "the app's plugins", { chain: 'secureHeaders: { hsts: false }' }],
  ['no-csp', "the app's plugins", { chain: 'secureHeaders: { csp: false }' }],
  ['no-csp', "the app's plugins", { chain: `secureHeaders: { csp: "script-src 'unsafe-inline'" }` }],
  ['no-csp', "the app's plugins", { chain: `secureHeaders: { csp: "script-src 'self' https:" }` }],
  ['no-csp', "the app's plugins", { chain: `secureHeaders: { csp: "default-src data: 'self'" }` }],
  ['no-csrf', 'POST /account', { plugins: without('csrf') }],
  ['no-csrf', 'POST /account', { chain: "csrf: { exclude: ['/account'] }" }],
  [
    'dropped-protection',
    'group /admin (GET /admin)',
    { groups: "group({ prefix: '/admin', security: signedIn, plugins: [correlationId()] }, (r) => [r.get('/', ok)])" },
  ],
  ['wildcard-cors', "the app's plugins", { chain: "cors: { origins: '*' }" }],
  ['open-write', 'DELETE /posts/:id', { routes: "r.delete('/posts/:id', ok)" }],
  [
    'login-rate-limit',
    'POST /login',
    { routes: "r.post('/login', ok)", chain: "rateLimit: [{}, { max: 5, paths: ['/other'] }]" },
  ],
  ['open-write', 'POST /sessions/:id/votes', { routes: "r.post('/sessions/:id/votes', ok)" }],
  ['eval', 'lib/vendor/a.js:1', { files: { 'lib/vendor/a.js': 'eval(x)' } }],
  ['weak-cookie', 'session.cookie', { options: 'session: { cookie: { secure: false } },' }],
  ['session-timeout', 'session', { options: 'session: { lifetimeMs: 1e12 },' }],
  ['directory-listing', 'GET /files/*', { routes: "r.files('/files/*', '.', { listing: true })" }],
  ['upload-limits', "the app's plugins", { chain: 'parseBody: { uploads: { maxBytes: 1e12 } }' }],
  ['socket-limits', 'GET /ws', { routes: "r.socket('/ws', { maxMessageBytes: 1e9 }, {})" }],
  ['socket-origins', 'GET /ws', { routes: "r.socket('/ws', { origins: '*' }, {})" }],
  ['inspector', 'scripts.start', { files: manifest({ scripts: { start: 'node --inspect=9229 app.js' } }) }],
  ['eval', 'lib/a.js:2', { files: { 'lib/a.js': '// eval(x)\neval(x)' } }],
  ['shell', 'a.ts:1', { files: { 'a.ts': "import { exec } from 'node:child_process'; exec(`convert ${name}`)" } }],
  ['deserialisation', 'a.ts:1', { files: { 'a.ts': 'v8.deserialize(req.rawBody)' } }],
  ['unsafe-sql', 'a.ts:1', { files: { 'a.ts': "sql.unsafe('order by ' + req.query.by)" } }],
  ['raw-html', 'a.ts:1', { files: { 'a.ts': 'unsafeHtml(post.body)' } }],
  ['raw-html', 'views/a.liquid:1', { files: { 'views/a.liquid': '{{ post.body | raw }}' } }],
  ['privileged-cast', 'a.ts:3', { files: { 'a.ts': "cast(User, find(id), req.body, [\n'name',\n'is_admin'])" } }],
])('%s is found at %s, and nothing else is', async (rule, place, change) => {
  const { code, stdout } = await appWith(change).run('audit --json')
  expect([code, JSON.parse(stdout).findings]).toEqual([
    1,
    [{ rule, place, problem: expect.any(String), remedy: expect.any(String) }],
  ])
})

test.each([
  ['privileged-cast', "const FIELDS = ['name', 'is_admin']; cast(User, {}, params, FIELDS)"],
  ['privileged-cast', "cast<User>(User, {}, params, ['is_admin', ...(x ? ['a'] : [])])"],
  ['privileged-cast', 'cast(User, {}, params, Object.keys(params))'],
  ['shell', "import * as proc from 'node:child_process'; proc.exec(line)"],
  ['eval', 'const pattern = /[/*]/\neval(x) /* */'],
  ['eval', 'f() // kilonova-accept eval: for f\neval(x)'],
  ['eval', "f('a', eval(x), 'b')"],
  ['eval', 'const text = `is ${eval(x)}`'],
  ['eval', "return /'/.test(x) ? eval(x) : ''"],
  ['shell', "spawn('sh', ['-c', line])"],
  ['unsafe-sql', "sql`select 1 ${name ? sql`where name = '${sql.unsafe(name)}'` : sql``}`"],
  ['raw-html', 'html`${rows.map(({ tip }) => html`<a title="${unsafeHtml(tip)}">`)}`'],
  ['raw-html', 'html`${rows.map((row) => html`<a href=//a.test>${unsafeHtml(row)}</a>`)}`'],
])('%s is found in: %s', (rule, text) => {
  expect(auditSource({ path: 'a.ts', text })).toMatchObject([{ rule, accepted: undefined }])
})

test('a group may narrow the inherited rate limit only as far as its own routes', async () => {
  const narrowed = (prefix, limit, method) =>
    `group({ prefix: '${prefix}', security: signedIn, plugins: recommended({ rateLimit: ${limit} }) }, (r) => [r.${method}('/', ok)]),`
  const groups = [
    narrowed('/a', "{ paths: ['/other'] }", 'get'),
    narrowed('/b', "{ methods: ['POST'] }", 'get'),
    narrowed('/c', "{ methods: ['POST'] }", 'any'),
    narrowed('/d', "{ paths: ['/d'], methods: ['POST'] }", 'post'),
    narrowed('/e', "[{}, { methods: ['POST'] }]", 'get'),
  ].join('')
  const { findings } = JSON.parse((await appWith({ groups }).run('audit --json')).stdout)
  expect(findings).toMatchObject(
    ['GET /a', 'GET /b', '* /c'].map((route) => ({
      rule: 'dropped-protection',
      problem: expect.stringContaining(`leaves out ${route}.`),
    })),
  )
})

test('harmless look-alikes are not findings', () => {
  const text = `const url = 'https://a.test' // new Function(x)\npattern.exec(text); page.eval(x); el.innerHTML = ''; report.unsafe; sql.unsafe('desc'); cast(Post, { user_id }, body, ['title']).foreignKey('user_id')`
  expect(auditSource({ path: 'a.ts', text })).toEqual([])
})

test('what a string only mentions is no finding, but apostrophes in markup hide nothing', () => {
  const text = `log('Never eval(x)', "or unsafeHtml(x)", 'it\\'s new Function(x)') /* eval(x) */`
  expect(auditSource({ path: 'a.ts', text })).toEqual([])
  expect(auditSource({ path: 'a.ts', text: `\`\${f({}, \`it's\`)}\`; ${text}` })).toEqual([])
  expect(auditSource({ path: 'a.tsx', text: "<p>It's {eval(x)}, isn't it</p>" })).toMatchObject([{ rule: 'eval' }])
  expect(auditSource({ path: 'a.liquid', text: "<a title='{{ x | raw }}'>" })).toMatchObject([{ rule: 'raw-html' }])
})

test('a finding can be accepted, but only with a reason', async () => {
  const accepting = (reason, comment) =>
    appWith({
      routes: "r.post('/contact', ok)",
      files: {
        ...manifest({ kilonova: { accept: { 'open-write POST /contact': reason, 'eval gone.ts:1': 'old' } } }),
        'a.ts': `// kilonova-accept eval:${comment}\neval(x)`,
      },
    })
  expect(await accepting('A public form', ' Fixed text').ok('audit')).toMatch(
    /POST \/contact: A public form.*a.ts:2: Fixed text.*no longer found.*gone.ts.*For a person to check.*No findings/s,
  )
  expect([
    (await accepting(' ', ' Fixed text').run('audit')).code,
    (await accepting('A public form', '').run('audit')).code,
  ]).toEqual([2, 1])
})

test('the blog passes', async () => {
  expect(JSON.parse(await cliIn(root).ok('audit --json'))).toMatchObject({ findings: [], accepted: [] })
})

test('a new app passes, also with auth, and its linter catches a promise or a result used as a condition', {
  timeout: 120_000,
}, async () => {
  const { cwd, ok } = await newApp()
  await ok('audit')
  await ok('gen auth')
  expect(JSON.parse(await ok('audit --json'))).toMatchObject({ findings: [], accepted: [] })
  writeFileSync(
    join(cwd, 'src/careless.ts'),
    `import { verifyPassword } from 'kilonova/harden'
import { register } from './auth.ts'
export const a = () => (verifyPassword('a', 'b') ? 1 : 0)
export const b = async () => ((await register({})) ? 1 : 0)
`,
  )
  const { code, output } = await complete('npm', ['run', 'lint', '--', '--format=unix'], { cwd })
  expect([code, output]).toEqual([1, expect.stringMatching(/careless.ts:3:.*careless.ts:4:/s)])
})
