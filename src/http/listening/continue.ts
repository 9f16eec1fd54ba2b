// A client that sends `Expect: 100-continue` waits for leave to send its body. Node.js gives that at once. Here it is
// given when something starts to read the body, so that a request refused by its headers never has to send it.
import type { Readable } from 'node:stream'

interface Waiting {
  readonly headersSent: boolean
  writeContinue(): unknown
}

const waiting = new WeakMap<Readable, Waiting>()

export function sendContinue(raw: Readable): void {
  const response = waiting.get(raw)
  if (waiting.delete(raw) && !response?.headersSent) response?.writeContinue()
}

export function continueWhenRead(raw: Readable, response: Waiting): void {
  waiting.set(raw, response)
  raw.once('resume', () => sendContinue(raw))
  raw.on('newListener', (event) => event === 'readable' && sendContinue(raw))
}
