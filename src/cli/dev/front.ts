import { randomUUID } from 'node:crypto'
import { createServer, type IncomingMessage, request, type Server, type ServerResponse } from 'node:http'
import { connect } from 'node:net'
import { type Duplex, pipeline } from 'node:stream'
import { HTML_TYPE, TEXT_TYPE } from '../../http/replies/basic.ts'
import { html } from '../../http/replies/html.ts'
import type { Status } from './runner.ts'

const SCRIPT_PATH = '/__kilonova/reload.js'
const EVENTS_PATH = '/__kilonova/events'

// The page carries the version that it was made under, so that a change just after it loaded is not missed.
// A browser opens only six connections to a host, so one tab listens and tells the others.
const SCRIPT = `const version = new URL(import.meta.url).search.slice(1)
const tabs = new BroadcastChannel('${EVENTS_PATH}')
let events, latest
function hear(data) {
  if (data === '?') return events?.readyState === EventSource.OPEN && latest && tabs.postMessage(latest)
  if (data !== version) location.reload()
}
function listen() {
  events = new EventSource('${EVENTS_PATH}')
  events.onmessage = ({ data }) => tabs.postMessage((latest = data)) ?? hear(data)
  return new Promise(() => {})
}
tabs.onmessage = ({ data }) => hear(data)
tabs.postMessage('?')
if (navigator.locks) navigator.locks.request('${EVENTS_PATH}', listen)
else listen()
`

/** Holds the public port while the app behind it restarts, shows why it did not start, and tells browsers to reload. */
export class Front {
  readonly server: Server = createServer((raw, response) => void this.#serve(raw, response))
  readonly #status: () => Promise<Status>
  readonly #browsers = new Set<ServerResponse>()
  #version = randomUUID()

  constructor(status: () => Promise<Status>) {
    this.#status = status
    this.server.on('upgrade', (raw, socket, head) => void this.#tunnel(raw, socket, head))
  }

  reloadBrowsers(): void {
    this.#version = randomUUID()
    for (const browser of this.#browsers) browser.write(`data: ${this.#version}\n\n`)
  }

  #scriptTag(policy: unknown): string {
    return html`<script type="module" src="${SCRIPT_PATH}?${this.#version}" nonce="${/'nonce-([^']+)'/.exec(String(policy))?.[1]}"></script>`
      .markup
  }

  async #serve(raw: IncomingMessage, response: ServerResponse): Promise<void> {
    if (raw.url?.startsWith(SCRIPT_PATH))
      return void response.writeHead(200, { 'content-type': 'text/javascript' }).end(SCRIPT)
    if (raw.url === EVENTS_PATH) {
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write(`retry: 500\ndata: ${this.#version}\n\n`)
      this.#browsers.add(response.once('close', () => this.#browsers.delete(response)))
      return
    }
    const status = await this.#status()
    const wantsPage = raw.headers.accept?.includes('text/html') === true
    if ('port' in status) return this.#forward(raw, response, status.port, wantsPage)
    const page = html`<!doctype html><meta charset="utf-8"><meta name="color-scheme" content="light dark"><title>The app is not running</title>
<h1>The app is not running</h1><p>This page reloads when you save a file.</p><pre>${status.failure}</pre>`
    response
      .writeHead(500, { 'content-type': wantsPage ? HTML_TYPE : TEXT_TYPE })
      .end(wantsPage ? page.markup + this.#scriptTag('') : status.failure)
  }

  #forward(raw: IncomingMessage, response: ServerResponse, port: number, wantsPage: boolean): void {
    // A page must come uncompressed for the script to be added to it.
    const headers = wantsPage ? { ...raw.headers, 'accept-encoding': 'identity' } : raw.headers
    const forwarded = request(
      { host: '127.0.0.1', port, method: raw.method, path: raw.url, headers, agent: false },
      (answer) => {
        const { connection: _connection, ...sent } = answer.headers
        const isPage =
          wantsPage &&
          raw.method !== 'HEAD' &&
          ![204, 206, 304].includes(answer.statusCode ?? 0) &&
          sent['content-type']?.startsWith('text/html') &&
          !sent['content-encoding']
        if (isPage) for (const name of ['content-length', 'etag', 'last-modified']) delete sent[name]
        response.writeHead(answer.statusCode ?? 500, sent).flushHeaders()
        const tag = this.#scriptTag(sent['content-security-policy'])
        async function* withScript(chunks: AsyncIterable<Buffer>) {
          yield* chunks
          if (isPage) yield tag
        }
        pipeline(answer, withScript, response, () => {})
      },
    )
    forwarded.on('error', () =>
      response.headersSent
        ? response.destroy()
        : response.writeHead(502).end('The app stopped while it was answering.'),
    )
    response.once('close', () => forwarded.destroy())
    raw.pipe(forwarded)
  }

  async #tunnel({ method, url, rawHeaders }: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    socket.on('error', () => {})
    const status = await this.#status()
    if (!('port' in status)) return void socket.destroy()
    const app = connect(status.port, '127.0.0.1')
    app.write(
      `${method} ${url} HTTP/1.1\r\n${rawHeaders.map((part, index) => part + (index % 2 ? '\r\n' : ': ')).join('')}\r\n`,
      'latin1',
    )
    app.write(head)
    pipeline(socket, app, socket, () => {})
  }
}
