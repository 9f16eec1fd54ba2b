import { on } from 'node:events'
import { WebSocket } from 'ws'
import { KilonovaError } from '../base/error.ts'
import { toJson } from '../base/json.ts'

export interface TestSocket {
  /** Text and bytes go as they are, anything else as JSON. */
  send(data: unknown): void
  /** The next message. It rejects if the socket closes, or none comes within `timeoutMs` (5 s). */
  next(options?: { timeoutMs?: number }): Promise<string | Buffer>
  nextJson<T = unknown>(options?: { timeoutMs?: number }): Promise<T>
  /** Resolves to the closing code. */
  readonly closed: Promise<number>
  close(code?: number): Promise<number>
}

/** Rejects, with the HTTP status as `status`, if the upgrade is refused. */
export async function openSocket(
  url: string,
  headers: Record<string, string>,
  protocols: readonly string[],
  keepCookies: (lines: readonly string[]) => void,
): Promise<TestSocket> {
  const ws = new WebSocket(url, [...protocols], { headers })
  const messages = on(ws, 'message', { close: ['close'] })
  const closed = new Promise<number>((resolve) => ws.once('close', resolve))
  await new Promise((resolve, reject) => {
    ws.once('open', resolve).on('error', reject)
    ws.once('upgrade', (response) => keepCookies(response.headers['set-cookie'] ?? []))
    ws.once('unexpected-response', (_request, { statusCode: status, headers: answered }) => {
      keepCookies(answered['set-cookie'] ?? [])
      reject(Object.assign(new Error(`The upgrade was refused with ${status}.`), { status }))
      ws.terminate()
    })
  })

  // A read that timed out is kept for the next call, so that its message is not lost.
  let reading: Promise<IteratorResult<unknown[]>> | undefined
  async function next({ timeoutMs = 5000 } = {}): Promise<string | Buffer> {
    reading ??= messages.next()
    let timer: NodeJS.Timeout | undefined
    const late = new Promise<never>((_, reject) => {
      timer = setTimeout(
        () => reject(new KilonovaError('KN_TIMEOUT', `No message came within ${timeoutMs} ms.`)),
        timeoutMs,
      )
    })
    const { done, value } = await Promise.race([reading, late]).finally(() => clearTimeout(timer))
    reading = undefined
    if (done) throw new KilonovaError('KN_CLOSED', `The socket closed with ${await closed}.`)
    return value[1] ? (value[0] as Buffer) : String(value[0])
  }

  return {
    send: (data) => ws.send(typeof data === 'string' || data instanceof Uint8Array ? data : toJson(data)),
    next,
    nextJson: async (options) => JSON.parse(String(await next(options))),
    closed,
    close(code = 1000) {
      ws.close(code)
      return closed
    },
  }
}
