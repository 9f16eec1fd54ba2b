import assert from 'node:assert/strict'
import type { MaybePromise } from '../base/async/thenable.ts'
import type { Mail, Message } from '../mail/message.ts'
import { toMessage } from '../mail/message.ts'
import { toMime } from '../mail/mime.ts'
import type { MailTransport, Rejection } from '../mail/transport.ts'
import type { Contract } from './contracts.ts'

/** What the provider got, read back. */
interface Received {
  /** Whom it would be delivered to. */
  readonly recipients: readonly string[]
  readonly messageId: string
  readonly fromName: string
  readonly subject: string
  readonly text?: string | undefined
  readonly html?: string | undefined
  readonly attachments: readonly { filename: string; content: Uint8Array; cid?: string | undefined }[]
}

/** A transport, and the stand-in for its provider. That refuses `gone@example.com` for good, and `busy@example.com` for now. */
interface Rig {
  readonly transport: MailTransport
  received(): MaybePromise<readonly Received[]>
}

type Send = (
  mail: Partial<Mail>,
  changes?: Partial<Message>,
  signal?: AbortSignal,
) => Promise<[Message, readonly Rejection[]]>

function sender({ transport }: Rig): Send {
  return async (mail, changes, signal = new AbortController().signal) => {
    const whole = { from: 'shop@example.com', to: 'ann@example.com', subject: 'Hello', text: 'Hello', ...mail }
    const made = await toMessage(whole, undefined, () => assert.fail())
    assert.ok(made.ok)
    const message = { ...made.value, ...changes }
    return [message, (await transport.send(message, { signal, mime: () => toMime(message) })) ?? []]
  }
}

const CHECKS: Record<string, (send: Send, rig: Rig) => Promise<void>> = {
  async 'every part arrives as it was written'(send, rig) {
    const content = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte))
    const [message, rejected] = await send({
      from: { name: 'Åse, "the shop"', address: 'shop@example.com' },
      subject: 'Größe & 🙂',
      text: 'a & b',
      html: '<p>é <img src="cid:logo"></p>',
      attachments: [
        { filename: 'logo.png', content, cid: 'logo' },
        { filename: 'å b.bin', content },
      ],
    })
    const [got, ...others] = await rig.received()
    assert.deepEqual([rejected, others], [[], []])
    assert.deepEqual(
      [got?.messageId, got?.fromName, got?.subject, got?.text?.trim(), got?.html?.trim()],
      [message.messageId, message.from.name, message.subject, message.text, message.html],
    )
    const files = (list: Received['attachments']) =>
      list.map((each) => [each.filename, each.cid, Buffer.from(each.content)]).sort()
    assert.deepEqual(files(got?.attachments ?? []), files(message.attachments))
  },

  async 'it goes to each of to, cc and bcc, and a comma in a name adds nobody'(send, rig) {
    const to = { name: 'eve@example.com, Ann', address: 'ann@example.com' }
    await send({ to, cc: 'bob@example.com', bcc: 'cat@example.com' })
    const got = (await rig.received()).flatMap(({ recipients }) => recipients)
    assert.deepEqual(got.sort(), ['ann@example.com', 'bob@example.com', 'cat@example.com'])
  },

  async 'a second attempt goes only to those who are left'(send, rig) {
    await send({ to: ['ann@example.com', 'bob@example.com'] }, { recipients: ['bob@example.com'] })
    assert.deepEqual(
      (await rig.received()).flatMap(({ recipients }) => recipients),
      ['bob@example.com'],
    )
  },

  async 'each recipient either gets it or is reported, with whether to try again'(send, rig) {
    const [, rejected] = await send({ to: ['ann@example.com', 'gone@example.com', 'busy@example.com'] })
    const verdicts = Object.fromEntries(rejected.map(({ address, permanent }) => [address, permanent]))
    // A provider may take all or none, and the others can then be tried again.
    const others = 'ann@example.com' in verdicts ? { 'ann@example.com': false } : {}
    assert.deepEqual(verdicts, { 'gone@example.com': true, 'busy@example.com': false, ...others })
    const got = (await rig.received()).flatMap(({ recipients }) => recipients)
    assert.deepEqual(got, 'ann@example.com' in verdicts ? [] : ['ann@example.com'])
  },

  async 'nothing is sent once the signal has aborted'(send, rig) {
    await assert.rejects(send({}, {}, AbortSignal.abort()))
    assert.deepEqual(await rig.received(), [])
  },
}

/** What Kilonova relies on in a mail transport. `make` is called for each check, and gives a provider that has got nothing. */
export function mailTransportContract(make: () => MaybePromise<Rig>): Contract {
  return Object.entries(CHECKS).map(([name, check]) => [
    name,
    async () => {
      const rig = await make()
      await check(sender(rig), rig).finally(() => rig.transport.close?.())
    },
  ])
}
