import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:net'
import fc from 'fast-check'
import { createApp, html } from 'kilonova'
import { createMailer } from 'kilonova/mail'
import { mailTransportContract } from 'kilonova/testing'
import { describe, expect, onTestFinished, test } from 'vitest'
import { declaredDestinations } from '../../src/contracts/destinations.ts'
import { smtpTransport } from '../../src/mail/smtp.ts'
import { readSmtpUrl } from '../../src/mail/smtp-url.ts'
import { issue } from '../support/certificate.ts'
import { runContract } from '../support/contract.ts'
import { freePort, gate, PNG } from '../support/serve.ts'
import { services } from '../support/services.ts'
import { refusal, smtpServer } from '../support/smtp.ts'

const HELLO = { to: 'ann@example.com', subject: 'Hello', text: 'Hello' }

function mailerFor(url, options) {
  const mailer = createMailer({ url, from: { name: 'Shop', address: 'shop@example.com' }, ...options })
  createApp({ routes: [], logger: false, services: [mailer] })
  onTestFinished(() => mailer.stop())
  return mailer
}

const byName = (address) => ({ gone: 550, busy: 451 })[address.split('@')[0]]

runContract(
  'SMTP',
  mailTransportContract(async () => {
    const { url, mails } = await smtpServer({ answer: byName })
    const read = ({ from, attachments, ...mail }) => ({
      ...mail,
      fromName: from.name,
      attachments: attachments.map((each) => ({ ...each, cid: each.contentId?.slice(1, -1) })),
    })
    return { transport: smtpTransport(readSmtpUrl(url, false)), received: () => mails.map(read) }
  }),
)

test('the contract fails a transport that sends to whom the headers name', async () => {
  const got = []
  const transport = { send: async ({ to }) => void got.push({ recipients: to.map(({ address }) => address) }) }
  const [, check] = mailTransportContract(() => ({ transport, received: () => got })).find(([name]) =>
    name.includes('second attempt'),
  )
  await expect(check()).rejects.toThrow('deep-equal')
})

test('a mail arrives whole, and does not show its Bcc', async () => {
  const { url, mails } = await smtpServer()
  const text = `First\n.\n..\nFrom here ${'é'.repeat(1200)}\n`
  const result = await mailerFor(url).send({
    to: ['"Doe, Ann" <ann@EXAMPLE.com>', 'åse@bücher.example'],
    bcc: ['hidden@example.com', 'ann@example.com'],
    replyTo: 'help@example.com',
    subject: 'Hello',
    text,
    html: html`<p>${'<b>'}</p><img src="cid:logo">`,
    attachments: [
      { filename: 'logo.png', content: PNG, cid: 'logo' },
      { filename: 'å.csv', content: 'å\nb\r\n' },
      { filename: 'empty', content: '' },
    ],
    headers: { 'List-Unsubscribe': `<https://shop.example/${'x'.repeat(200)}>` },
  })
  const [mail] = mails
  expect(result).toEqual({
    ok: true,
    value: {
      messageId: mail.messageId,
      accepted: ['ann@example.com', 'åse@xn--bcher-kva.example', 'hidden@example.com'],
    },
  })
  expect(mail).toMatchObject({
    to: [{ name: 'Doe, Ann' }, {}],
    replyTo: [{ address: 'help@example.com' }],
    recipients: { length: 3 },
  })
  expect([mail.text.trim(), mail.html.trim()]).toEqual([text.trim(), '<p>&lt;b&gt;</p><img src="cid:logo">'])
  expect(
    mail.attachments.map(({ filename, mimeType, disposition, content }) => [
      filename,
      mimeType,
      disposition,
      Buffer.from(content),
    ]),
  ).toEqual([
    ['logo.png', 'image/png', 'inline', PNG],
    ['å.csv', 'text/csv', 'attachment', Buffer.from('å\nb\r\n')],
    ['empty', 'application/octet-stream', 'attachment', Buffer.alloc(0)],
  ])
  expect(mail.raw).toContain(`List-Unsubscribe: <https://shop.example/${'x'.repeat(200)}>`)
  expect(mail.raw).not.toContain('hidden')
})

test('whatever a name, subject or header holds, it stays that text, for one recipient', async () => {
  const { url, mails } = await smtpServer()
  const mailer = mailerFor(url)
  const pieces = [
    ',',
    '"',
    "'",
    '\\',
    'é',
    '🙂',
    '\r\nBcc: eve@example.com',
    '\n\n',
    '<eve@example.com>',
    ';',
    ':',
    '(',
    'a b',
    '=?utf-8?q?x?=',
    'x'.repeat(99),
  ]
  const typed = fc.array(fc.constantFrom(...pieces), { minLength: 1, maxLength: 4 }).map((list) => `A${list.join('')}z`)
  const property = fc.asyncProperty(typed, async (text) => {
    await mailer.send({
      to: { name: text, address: 'ann@example.com' },
      subject: text,
      text: 'Hello',
      headers: { 'X-Note': text.replaceAll('<', '') },
    })
    const { recipients, to, subject, headers, raw } = mails.pop()
    const flat = text.replace(/[\r\n]+/g, ' ')
    expect([recipients, to, subject]).toEqual([
      ['ann@example.com'],
      [{ name: flat.replaceAll('=?', '= ?'), address: 'ann@example.com' }],
      flat,
    ])
    expect(
      headers
        .map(({ key }) => key)
        .sort()
        .join(),
    ).toBe('content-transfer-encoding,content-type,date,from,message-id,mime-version,subject,to,x-note')
    expect(raw).not.toMatch(/.{999}/)
  })
  await fc.assert(property, { seed: 1, numRuns: 150 })
})

test('an attached mail that SMTP could not carry as it is keeps its bytes', async () => {
  const { url, mails } = await smtpServer()
  const content = Buffer.from(`Subject: é\n\n${'x'.repeat(2000)}\ra\0`)
  await mailerFor(url).send({
    ...HELLO,
    attachments: [
      { filename: 'a.eml', content },
      { filename: 'b.eml', content: 'Subject: b\r\n\r\nb\r\n' },
    ],
  })
  expect(Buffer.from(mails[0].attachments[0].content)).toEqual(content)
  expect(mails[0].raw.match(/message\/rfc822/g)).toHaveLength(1)
})

test('the headers that mail usually has arrive as they were given', async () => {
  const { url, mails } = await smtpServer()
  const ids = ['a', 'b', 'c'].map((letter) => `<${letter.repeat(40)}@example.com>`)
  const headers = {
    references: ids.join(' '),
    'in-reply-to': ids[0],
    sender: 'Desk <desk@example.com>',
    'list-id': 'News <news.example.com>',
    'list-unsubscribe-post': 'List-Unsubscribe=One-Click',
    'auto-submitted': 'auto-generated',
    'content-language': 'nb',
    'disposition-notification-to': 'desk@example.com',
    'x-data': '{"a": ["b, c"]}',
  }
  await mailerFor(url).send({ ...HELLO, to: '"Ann @ Home" <ann@example.com>', headers })
  expect(Object.fromEntries(mails[0].headers.map(({ key, value }) => [key, value]))).toMatchObject(headers)
})

test('a refusal says who got the mail, and who may yet', async () => {
  const { url, mails } = await smtpServer({ answer: byName })
  const mailer = mailerFor(url)
  for (const accepted of [['ann@example.com'], []]) {
    const { error } = await mailer.send({ ...HELLO, to: [...accepted, 'gone@example.com', 'busy@example.com'] })
    expect(error).toMatchObject({
      reason: 'rejected',
      accepted,
      rejected: [
        { address: 'gone@example.com', permanent: true },
        { address: 'busy@example.com', permanent: false },
      ],
    })
  }
  expect((await mailer.send(HELLO)).ok).toBe(true)
  expect(mails).toHaveLength(2)
})

test('a refusal of the content, the sender or the size is one of every recipient', async () => {
  const cases = [
    [{ beforeTaking: () => refusal(451), answer: byName }, [false, true]],
    [{ beforeTaking: () => refusal(554) }, [true, true]],
    [{ onMailFrom: (_address, _session, done) => done(refusal(421)) }, [false, false]],
    [{ authOptional: false, allowInsecureAuth: true }, [false, false]],
    [{ size: 100 }, [true, true]],
  ]
  for (const [options, verdicts] of cases) {
    const { error } = await mailerFor((await smtpServer(options)).url).send({ ...HELLO, cc: 'gone@example.com' })
    expect([error.accepted, error.rejected.map(({ permanent }) => permanent)]).toEqual([[], verdicts])
  }
})

test('the pool is bounded and kept, and outlives connections that the server has dropped', async () => {
  const server = await smtpServer()
  const mailer = mailerFor(server.url, { poolSize: 2 })
  await Promise.all(Array.from({ length: 20 }, () => mailer.send(HELLO)))
  expect([server.mails.length, server.connections]).toEqual([20, 2])
  server.hangUp()
  expect((await mailer.send(HELLO)).ok).toBe(true)
  expect(server.mails).toHaveLength(21)
})

test.each([421, 451, 'a hang-up'])(
  'a kept connection that answers the next mail with %s is replaced',
  async (answer) => {
    const used = new Set()
    const server = await smtpServer({
      onMailFrom(_address, { id }, done) {
        if (used.size < used.add(id).size) return done()
        return answer === 'a hang-up' ? server.hangUp() : done(refusal(answer))
      },
    })
    const mailer = mailerFor(server.url)
    for (const subject of ['a', '=?utf-8?q?b?=']) await mailer.send({ ...HELLO, subject })
    expect(server.mails.map(({ subject }) => subject)).toEqual(['a', '=?utf-8?q?b?='])
  },
)

test('a server that is away, silent or gone in the middle is a failure, and frees its slot', async () => {
  const silent = createServer((socket) => socket.resume()).listen(0, '127.0.0.1')
  await once(silent, 'listening')
  onTestFinished(() => void silent.close())
  const rude = await smtpServer({ beforeTaking: () => rude.hangUp() })
  for (const port of [await freePort(), silent.address().port, rude.port]) {
    const mailer = mailerFor(`smtp://127.0.0.1:${port}`, { timeoutMs: port === rude.port ? 30_000 : 50, poolSize: 1 })
    const results = await Promise.all([mailer.send(HELLO), mailer.send(HELLO)])
    expect(results).toMatchObject(Array(2).fill({ error: { reason: 'unavailable', rejected: [{ permanent: false }] } }))
  }
})

test('a mail that waits for a slot can be called off, and a stop waits for the one that is being sent', async () => {
  const [entered, release, abort] = [gate(), gate(), new AbortController()]
  const { url, mails } = await smtpServer({ beforeTaking: () => entered.open() ?? release.opened })
  const mailer = mailerFor(url, { poolSize: 1 })
  void mailer.send(HELLO)
  await entered.opened
  const second = mailer.send(HELLO, { signal: abort.signal })
  setImmediate(() => abort.abort())
  expect((await second).ok).toBe(false)
  release.open()
  await mailer.stop()
  expect(mails).toHaveLength(1)
})

describe.runIf(services.openssl)('TLS', () => {
  function keysFor(name) {
    const { certFile, keyFile } = issue(name)
    return { cert: readFileSync(certFile), key: readFileSync(keyFile) }
  }
  const onAuth = ({ username, password }, _session, done) =>
    password === 'p@ss/é' ? done(null, { user: username }) : done(refusal(535))

  test.each(['smtp', 'smtps'])('%s checks the certificate and its name, and then logs in', async (scheme) => {
    const [right, wrong] = [keysFor('localhost'), keysFor('other.example')]
    async function attempt(keys, ca, password = 'p%40ss%2F%C3%A9') {
      const { port, mails } = await smtpServer({ ...keys, secure: scheme === 'smtps', onAuth })
      const { error } = await mailerFor(`${scheme}://me%40shop:${password}@localhost:${port}`, { ca }).send(HELLO)
      return error?.message ?? mails[0]
    }
    expect(await attempt(right, right.cert)).toMatchObject({ secure: true, user: 'me@shop' })
    expect(await attempt(right, wrong.cert)).toMatch(/self.signed/)
    expect(await attempt(wrong, wrong.cert)).toMatch(/not cert's CN|does not match/)
    expect(await attempt(right, right.cert, 'hunter2')).toMatch(/^(?!.*hunter2).*535/)
  })

  test('a server on loopback is used without its certificate, unless there is one to check it by', async () => {
    const { url, mails } = await smtpServer(keysFor('other.example'))
    await mailerFor(url).send(HELLO)
    expect(mails).toMatchObject([{ secure: false }])
  })

  test('where TLS is due, a server without it gets neither the password nor the mail', async () => {
    const logins = []
    const server = await smtpServer({
      disabledCommands: ['STARTTLS'],
      allowInsecureAuth: true,
      onAuth: (auth) => logins.push(auth),
    })
    const transport = smtpTransport({
      ...readSmtpUrl('smtp://me:secret@mail.example', false),
      host: '127.0.0.1',
      port: server.port,
    })
    const { error } = await mailerFor(undefined, { transport }).send(HELLO)
    expect([error.message, logins, server.mails]).toEqual([expect.stringContaining('STARTTLS'), [], []])
  })
})

test.each([
  ['smtp://mail.example', 587, 'starttls'],
  ['smtp://127.0.0.1.example:25', 25, 'starttls'],
  ['smtp://mail.example:465/', 465, 'implicit'],
  ['smtps://localhost', 465, 'implicit'],
  ['smtp://[::1]:1025', 1025, 'none'],
])('%s is port %d with TLS %s', (url, port, tls) => {
  expect(readSmtpUrl(url, false)).toMatchObject({ port, tls })
})

test.each([
  'mail.example',
  'https://mail.example',
  'smtp://me:hunter2/x@mail.example',
  'smtp://me:hunter2@mail.example?secure=false',
  'smtp://me:hunter2%@a',
])('%s is refused without showing the password', (url) =>
  expect(() => createMailer({ url })).toThrow(/^(?!.*hunter2)KN_BAD_OPTION/),
)

test('the outbound allowlist knows the server', () => {
  createMailer({ url: 'smtps://me:secret@Mail.example' })
  expect(declaredDestinations).toContain('mail.example:465')
})
