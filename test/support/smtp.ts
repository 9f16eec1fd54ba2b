import { once } from 'node:events'
import PostalMime from 'postal-mime'
import { SMTPServer } from 'smtp-server'
import { onTestFinished } from 'vitest'

export const refusal = (responseCode) => Object.assign(new Error('Not now, or not ever'), { responseCode })

/** A real SMTP server on loopback. `mails` has what it took, parsed. `answer` may give a code with which to refuse a recipient. */
export async function smtpServer({ answer = () => {}, beforeTaking = () => {}, ...options } = {}) {
  const state = { mails: [], asked: [], connections: 0 }
  const server = new SMTPServer({
    authOptional: true,
    disableReverseLookup: true,
    closeTimeout: 10,
    ...(!options.cert && { disabledCommands: ['STARTTLS'] }),
    onConnect(_session, done) {
      state.connections++
      done()
    },
    onRcptTo({ address }, _session, done) {
      state.asked.push(address)
      const code = answer(address)
      done(code ? refusal(code) : undefined)
    },
    async onData(stream, { envelope, secure, user }, done) {
      const raw = Buffer.concat(await stream.toArray())
      const recipients = envelope.rcptTo.map(({ address }) => address)
      const error = await beforeTaking()
      if (!error) state.mails.push({ ...(await PostalMime.parse(raw)), raw: raw.toString(), recipients, secure, user })
      done(error)
    },
    ...options,
  })
  server.on('error', () => {})
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => new Promise((resolve) => server.close(resolve)))
  const { port } = server.server.address()
  const hangUp = () => [...server.connections].map((connection) => connection._socket.destroy())
  return Object.assign(state, { port, url: `smtp://127.0.0.1:${port}`, hangUp })
}
