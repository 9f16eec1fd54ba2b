import { onTestFinished } from 'vitest'
import { WebSocket } from 'ws'

/** Connects and gathers messages. A refusal resolves to `{ status, headers, text }`. */
export function connectSocket(url, path, { protocols, ...options } = {}) {
  const ws = new WebSocket(url.replace('http', 'ws') + path, protocols, options)
  const client = { ws, messages: [], closed: new Promise((resolve) => ws.once('close', resolve)) }
  ws.on('message', (data, isBinary) => client.messages.push(isBinary ? data : String(data)))
  onTestFinished(() => ws.terminate())
  return new Promise((resolve, reject) => {
    ws.on('error', reject)
    ws.once('upgrade', ({ headers }) => Object.assign(client, { status: 101, headers }))
    ws.once('open', () => resolve(client))
    ws.once('unexpected-response', async (_request, response) =>
      resolve({
        status: response.statusCode,
        headers: response.headers,
        text: String(Buffer.concat(await response.toArray())),
      }),
    )
  })
}
