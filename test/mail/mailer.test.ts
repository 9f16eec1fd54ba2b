import { createApp, Secret } from 'kilonova'
import { createRepo, sql } from 'kilonova/data'
import { createMailer } from 'kilonova/mail'
import { afterAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { emptyDatabase } from '../support/database.ts'
import { jobsForTest } from '../support/jobs.ts'
import { folderWith, PNG, serve } from '../support/serve.ts'
import { smtpServer } from '../support/smtp.ts'

const from = 'shop@example.com'
const HELLO = { to: 'ann@example.com', subject: 'Hello', text: 'Hello' }

function inApp(options, appOptions) {
  const mailer = createMailer({ from, ...options })
  createApp({ routes: [], logger: false, services: [options?.jobs ?? mailer], ...appOptions })
  return mailer
}

test.each(
  [
    'ann@example.com, eve@example.com',
    'ann@example.com eve@example.com',
    'ann@example.com\r\nBcc: eve@example.com',
    'ann@example.com <eve@example.com>',
    '"eve@example.com"@example.com',
    '=?utf-8?q?eve=40evil.example?=@example.com',
    'ann@example.com/path',
    'ann@example..com',
    'ann',
    'ann@123',
    '',
    null,
    ['ann@example.com', undefined],
    [],
    { address: 'a@example.com,b@example.com' },
  ].map((to) => [to]),
)('%j is not sent to', async (to) => {
  const mailer = inApp()
  expect([await mailer.send({ ...HELLO, to }), mailer.sent]).toMatchObject([
    { ok: false, error: { reason: 'invalid' } },
    [],
  ])
})

test.each([
  { text: undefined },
  { template: 'welcome' },
  { variables: {} },
  { subject: undefined },
  { html: { path: '/etc/hostname' } },
  { attachments: [{ filename: 'a', path: '/etc/hostname' }] },
  { attachments: [{ filename: 'a', content: { path: '/etc/hostname' } }] },
  { attachments: [{ filename: 'a', content: '', contentType: 'a/b\r\nX: y' }] },
  { attachments: [{ filename: 'a', content: 'é', contentType: 'text/csv; charset=iso-8859-1' }] },
  { html: '<img alt="" src="cid:logo">' },
  { attachments: Array(2).fill({ filename: 'a', content: '', cid: 'a' }) },
  { attachments: [{ filename: 'a', content: 'Subject: é\n', contentType: 'message/rfc822' }] },
  { headers: { bcc: 'eve@example.com' } },
  { headers: { 'X: y\r\nZ': '' } },
  { reply_to: from },
])("%j is the programmer's mistake", async (changes) => {
  await expect(inApp().send({ ...HELLO, ...changes })).rejects.toThrow(/^KN_BAD_(VALUE|OPTION)/)
})

test('what no header line could hold is refused', async () => {
  const long = 'x'.repeat(1000)
  for (const changes of [
    { subject: long },
    { headers: { 'X-Note': ' ' } },
    { headers: { Sender: 'desk' } },
    { headers: { 'X-Note': long } },
    { to: { name: long, address: from } },
    { headers: { 'List-Id': 'Café <a.example>' } },
  ])
    expect(await inApp().send({ ...HELLO, ...changes })).toMatchObject({ error: { reason: 'invalid' } })
})

describe('templates', () => {
  const files = {
    'mail/layout.html.liquid': '<body>{% block %}{% endblock %}</body>',
    'mail/layout.text.liquid': '{% block %}{% endblock %}-- Shop',
    'mail/hi.html.liquid': `{% layout 'mail/layout.html.liquid' %}<a href="{{ path | url_to }}">{{ name | shout }}</a>`,
    'mail/hi.text.liquid': `{% layout 'mail/layout.text.liquid' %}{{ name | shout }} {{ path | url_to }} {{ at | date: '%H:%M' }}\n`,
    'mail/named.html.liquid': '{% block content %}{% endblock %}',
    'mail/loose.html.liquid': `{% layout 'mail/named.html.liquid' %}Hello`,
    'mail/misspelt.html.liquid': `{% layout 'mail/named.html.liquid' %}{% block contnet %}Hello{% endblock %}`,
    'mail/right.html.liquid': `{% layout 'mail/named.html.liquid' %}\n{% block content %}{% if note %}!{% endif %}{{ note | default: 'Hello' }}{% endblock %}\n`,
    'mail/link.text.liquid': `{{ '/reset/' | append: order.token | url_to }}`,
    'mail/assigned.text.liquid': '{% assign total = order.totl | plus: 4 %}{{ total }}',
    'mail/summed.text.liquid': `{% assign note = note | default: '' %}{{ lines | sum: 'price' }} {{ lines | map: 'item.name' | join }}`,
    'mail/twice.html.liquid': `{% layout 'mail/named.html.liquid' %}{% block content %}A{% endblock %}{% block content %}B{% endblock %}`,
    'mail/due.text.liquid': `{% render 'mail/sum.text.liquid', order: order %}`,
    'mail/sum.text.liquid': '{% if order.total %}{{ order.total }} due{% endif %}{% if order.cancel %}!{% endif %}',
    'mail/plain.text.liquid': '{{ name }}',
  }
  const variables = { name: "o'<b>", path: '/a b?x=1&y=2', at: new Date('2030-01-01T12:00Z') }
  const mail = { ...HELLO, text: undefined, template: 'mail/hi', variables }
  const views = () => ({
    folder: folderWith(files),
    timeZone: 'Europe/Oslo',
    filters: { shout: (text) => text.toUpperCase() },
  })

  test("they use the app's views and url, and only the HTML is escaped", async () => {
    const mailer = inApp({}, { views: views(), url: 'https://shop.example/store' })
    await mailer.send(mail)
    await mailer.send({ ...mail, template: 'mail/plain' })
    expect(mailer.sent).toMatchObject([
      {
        html: '<body><a href="https://shop.example/store/a%20b?x=1&amp;y=2">O&#39;&lt;B&gt;</a></body>',
        text: "O'<B> https://shop.example/store/a%20b?x=1&y=2 13:00\n-- Shop",
      },
      { html: undefined, text: "o'<b>" },
    ])
    expect(mailer.urlTo('//evil.example')).toBe('https://shop.example/store//evil.example')
    expect(() => mailer.urlTo('.evil.example')).toThrow('starts with')
  })

  test('what a template would leave out or redact is an error', async () => {
    const mailer = inApp({}, { views: views(), url: 'https://shop.example' })
    const send = (name, variables) => mailer.send({ ...mail, template: `mail/${name}`, variables })
    await expect(send('loose')).rejects.toThrow('outside its blocks')
    await expect(send('misspelt')).rejects.toThrow('"contnet"')
    await expect(send('link', { order: { tokn: 'a' } })).rejects.toThrow('order.token')
    await expect(send('link', { order: { token: new Secret('a') } })).rejects.toThrow('reveal()')
    expect(() => mailer.urlTo(`/${new Secret('a')}`)).toThrow('reveal()')
    await expect(send('assigned', { order: { total: 5 } })).rejects.toThrow('order.totl')
    await expect(send('summed', { lines: [{ cost: 1 }] })).rejects.toThrow('"price"')
    await expect(send('summed', { lines: [{ price: 1, item: {} }] })).rejects.toThrow('"item.name"')
    await expect(send('plain', { name: [{ first: 'Ann' }] })).rejects.toThrow('an object')
    await expect(send('link', { order: { token: { id: 1 } } })).rejects.toThrow('an object')
    await expect(send('plain', { name: new Map().values() })).rejects.toThrow('an object')
    await expect(send('twice')).rejects.toThrow('twice')
    await expect(send('plain', { name: null })).rejects.toThrow('nothing')
    await send('plain', { name: 'It says [object Object]' })
    await send('right')
    await send('summed', { lines: [{ price: 2, item: { name: 'Tea' } }] })
    expect(mailer.sent).toMatchObject([{ text: 'It says [object Object]' }, { html: 'Hello' }, { text: '2 Tea' }])
  })

  test("they read a class's getters, and call none of its methods", async () => {
    class Order {
      get total() {
        return 5
      }
      cancel() {
        return true
      }
    }
    const mailer = inApp({}, { views: views() })
    await mailer.send({ ...mail, template: 'mail/due', variables: { order: new Order() } })
    expect(mailer.sent).toMatchObject([{ text: '5 due' }])
  })

  test('a missing template, or a link without the url of an app, is an error', async () => {
    const mailer = createMailer({ from, views: views() })
    await expect(mailer.send({ ...mail, template: 'mail/nope' })).rejects.toThrow('neither mail/nope.text.liquid')
    await expect(mailer.send(mail)).rejects.toThrow('createApp({ url })')
  })
})

describe('with no server', () => {
  test('production fails at boot', async () => {
    await expect(serve([], { environment: 'production', services: [createMailer()] })).rejects.toThrow(
      'somewhere to go',
    )
    vi.stubEnv('NODE_ENV', 'production')
    onTestFinished(() => vi.unstubAllEnvs())
    expect(() => createMailer({ url: '' })).toThrow('somewhere to go')
  })

  test('development has a mailbox, and no other environment does', async () => {
    const mailer = createMailer({ from })
    const { get } = await serve([], { environment: 'development', services: [mailer] })
    expect((await get('/_mailbox')).text).toContain('No mail')
    const attachments = [{ filename: 'logo.png', content: PNG, cid: 'logo' }]
    await mailer.send({
      ...HELLO,
      subject: '<Hi>',
      text: 'See https://shop.example/?a&b.',
      html: '<img src="cid:logo">',
      attachments,
    })
    const { text } = await get('/_mailbox')
    expect(text).toMatch(/<h2>&lt;Hi&gt;.*<a href="https:..shop.example..a&amp;b">/s)
    const part = await get(/<iframe [^>]*src="(.*?)"/.exec(text)[1])
    expect(part).toMatchObject({
      text: expect.stringContaining('data:image/png'),
      headers: {
        'content-security-policy': expect.stringMatching(/^sandbox/),
        'content-type': 'text/html; charset=utf-8',
      },
    })
    expect((await get(/<li><a href="(.*?)"/.exec(text)[1])).bytes).toEqual(PNG)
    expect((await get('/_mailbox', { headers: { host: 'evil.example' } })).status).toBe(403)
    expect((await (await serve([], { services: [createMailer()] })).get('/_mailbox')).status).toBe(404)
  })
})

describe('sendLater', () => {
  const repo = createRepo()
  afterAll(() => repo.close())
  beforeEach(() => emptyDatabase(repo))
  function later(options) {
    const jobs = jobsForTest({ repo, jobs: [], queues: { default: 1 } })
    return { jobs, mailer: inApp({ jobs, ...options }) }
  }

  test('it follows its transaction, and keeps the attachments', async () => {
    const { jobs, mailer } = later()
    await repo.transaction(() => mailer.sendLater(HELLO).then(() => repo.rollback('no')))
    await repo.transaction(
      () => void mailer.sendLater({ ...HELLO, attachments: [{ filename: 'a.png', content: PNG }] }),
    )
    expect(await mailer.sendLater({ ...HELLO, to: 'ann' })).toMatchObject({ ok: false })
    expect(mailer.sent).toEqual([])
    await jobs.start()
    await expect.poll(() => mailer.sent).toMatchObject([{ attachments: [{ content: PNG }] }])
    expect(await repo.query(sql`select queue from kilonova_jobs`)).toEqual([{ queue: 'mail' }])
  })

  test('only a recipient who was deferred is tried again, with the same Message-ID, and one who was refused stays visible', async () => {
    const codes = { 'gone@example.com': 550, 'busy@example.com': 451 }
    const server = await smtpServer({ answer: (address) => codes[address] })
    const { jobs, mailer } = later({ url: server.url })
    onTestFinished(() => mailer.stop())
    const { id: jobId } = (await mailer.sendLater({ ...HELLO, cc: Object.keys(codes) })).value
    const again = async () => {
      server.asked.length = 0
      await jobs.retry(jobId)
      await jobs.drain()
      return [server.asked.join(), (await jobs.get(jobId)).state]
    }
    await again()
    expect(await again()).toEqual(['busy@example.com', 'scheduled'])
    codes['busy@example.com'] = undefined
    expect(await again()).toEqual(['busy@example.com', 'failed'])
    expect((await jobs.get(jobId)).errors.at(-1).message).toMatch(/^gone@example.com was refused: 550/)
    codes['gone@example.com'] = undefined
    expect(await again()).toEqual(['gone@example.com', 'done'])
    expect(server.mails.map(({ recipients }) => recipients.join())).toEqual([
      'ann@example.com',
      'busy@example.com',
      'gone@example.com',
    ])
    expect(new Set(server.mails.map(({ messageId, date, cc }) => `${messageId} ${date} ${cc.length}`)).size).toBe(1)
  })

  test('a mail is dated when it is first sent', async () => {
    const { jobs, mailer } = later()
    await mailer.sendLater(HELLO)
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 86_400_000 })
    onTestFinished(() => void vi.useRealTimers())
    await jobs.drain()
    expect(mailer.sent).toMatchObject([{ date: new Date().toISOString() }])
  })

  test.each([[{ error: 'no' }], [['ann@example.com']], [[{ address: '<ann@example.com>', permanent: false }]]])(
    'a transport that gives %j has not sent, and is not tried again',
    async (answer) => {
      const { jobs, mailer } = later({ transport: { send: async () => answer } })
      await mailer.sendLater(HELLO)
      await jobs.drain()
      expect(await jobs.list()).toMatchObject([
        { state: 'failed', errors: [{ message: expect.stringContaining('{ address, permanent, message }') }] },
      ])
    },
  )

  test("a provider's outage is tried again", async () => {
    const send = vi.fn().mockRejectedValueOnce(new Error('503'))
    const { jobs, mailer } = later({ transport: { send } })
    const { id: jobId } = (await mailer.sendLater(HELLO)).value
    await jobs.drain()
    await jobs.retry(jobId)
    await jobs.drain()
    expect(await jobs.get(jobId)).toMatchObject({ state: 'done', errors: [{ message: '503' }] })
    expect(send.mock.calls[1][0]).toEqual(send.mock.calls[0][0])
  })
})
