import { parseSetCookie } from 'cookie-es'
import { KilonovaError } from '../base/error.ts'
import { toJson } from '../base/json.ts'
import { checkOptions } from '../base/options.ts'
import type { App } from '../index.ts'
import { hostFor } from './host.ts'
import { openSocket, type TestSocket } from './socket-client.ts'

type Headers = Readonly<Record<string, string>>

export interface TestRequest {
  headers?: Headers
  json?: unknown
  /** Sent URL-encoded; or as multipart if a value is a `File`. A list repeats its field. */
  form?: Readonly<Record<string, unknown>>
  body?: string | Uint8Array
  /** With `false`, sends no CSRF token. */
  csrf?: boolean
  /** Follows redirects, as a browser would after a form. */
  follow?: boolean
}

export interface TestResponse {
  readonly status: number
  readonly headers: Readonly<Record<string, string | undefined>>
  readonly text: string
  readonly bytes: Buffer
  json<T = unknown>(): T
}

type Send = (path: string, options?: TestRequest) => Promise<TestResponse>

/** One visitor, with cookies of its own. */
export interface TestClient extends Record<'get' | 'head' | 'post' | 'put' | 'patch' | 'delete' | 'options', Send> {
  readonly cookies: Map<string, string>
  /** Puts values into this visitor's session, for instance to log in without the form. */
  setSession(values: Readonly<Record<string, unknown>>): Promise<void>
  getSession<T = unknown>(key: string): Promise<T | undefined>
  socket(path: string, options?: { headers?: Headers; protocols?: readonly string[] }): Promise<TestSocket>
}

function encodeForm(form: NonNullable<TestRequest['form']>): FormData | URLSearchParams {
  const fields = Object.entries(form).flatMap(([name, value]) =>
    [value].flat().map((item) => [name, item instanceof Blob ? item : String(item ?? '')] as const),
  )
  if (fields.every(([, value]) => typeof value === 'string'))
    return new URLSearchParams(fields.map(([name, value]): [string, string] => [name, String(value)]))
  const data = new FormData()
  for (const [name, value] of fields) data.append(name, value)
  return data
}

/** A client that goes through the app's whole pipeline over a real socket. `app.close()` ends it. */
export function testClient(app: App, defaults: { headers?: Headers } = {}): TestClient {
  const cookies = new Map<string, string>()

  function headersWith(own: Headers | undefined): globalThis.Headers {
    const headers = new globalThis.Headers(defaults.headers)
    if (cookies.size > 0)
      headers.set('cookie', [...cookies].map(([name, value]) => `${name}=${encodeURIComponent(value)}`).join('; '))
    for (const [name, value] of new globalThis.Headers(own)) headers.set(name, value)
    return headers
  }

  function keepCookies(lines: readonly string[]): void {
    for (const cookie of lines.map((line) => parseSetCookie(line))) {
      if (!cookie) continue
      if (cookie.maxAge === undefined ? Number(cookie.expires) <= Date.now() : cookie.maxAge <= 0)
        cookies.delete(cookie.name)
      else cookies.set(cookie.name, cookie.value ?? '')
    }
  }

  async function backDoor<T>(query: string, json: object): Promise<T> {
    return (await send('POST', (await hostFor(app)).backDoor + query, { json, csrf: false })).json()
  }

  async function send(method: string, path: string, options: TestRequest = {}, redirects = 0): Promise<TestResponse> {
    checkOptions('A test request', options, ['headers', 'json', 'form', 'body', 'csrf', 'follow'])
    const { json, form, csrf = true } = options
    const { url, usesCsrf } = await hostFor(app)
    const needsToken =
      csrf && usesCsrf && !['GET', 'HEAD', 'OPTIONS'].includes(method) && !('_csrf_token' in Object(json ?? form))
    const token = needsToken ? (await backDoor<{ token: string }>('?token=1', {})).token : undefined
    const headers = headersWith({
      ...(json !== undefined && { 'content-type': 'application/json' }),
      ...(token && { 'x-csrf-token': token }),
      ...Object.fromEntries(new globalThis.Headers(options.headers)),
    })
    if (headers.has('host'))
      throw new KilonovaError(
        'KN_BAD_OPTION',
        'A test request cannot set Host. Trust 127.0.0.1 as a proxy, and send X-Forwarded-Host.',
      )
    const body = json !== undefined ? toJson(json) : form ? encodeForm(form) : options.body
    const response = await fetch(`${url}/${path.replace(/^\//, '')}`, { method, headers, body, redirect: 'manual' })
    keepCookies(response.headers.getSetCookie())
    const bytes = Buffer.from(await response.arrayBuffer())
    const next =
      options.follow &&
      redirects < 10 &&
      response.headers.has('location') &&
      new URL(response.headers.get('location') ?? '', response.url)
    // A redirect to another site is returned and not followed: a test stays on its own app.
    if (next && next.origin === url && response.status >= 300 && response.status < 400) {
      const isRepeated = response.status >= 307 || (response.status !== 303 && method !== 'POST')
      return send(
        isRepeated ? method : 'GET',
        next.pathname + next.search,
        isRepeated ? options : { headers: options.headers, follow: true },
        redirects + 1,
      )
    }
    const text = bytes.toString()
    return {
      status: response.status,
      headers: Object.fromEntries(response.headers),
      text,
      bytes,
      json: () => JSON.parse(text),
    }
  }

  const verb =
    (method: string): Send =>
    (path, options) =>
      send(method, path, options)
  return {
    cookies,
    get: verb('GET'),
    head: verb('HEAD'),
    post: verb('POST'),
    put: verb('PUT'),
    patch: verb('PATCH'),
    delete: verb('DELETE'),
    options: verb('OPTIONS'),
    setSession: async (set) => void (await backDoor('', { set })),
    getSession: async <T>(get: string) => (await backDoor<{ value?: T }>('', { get })).value,
    async socket(path, { headers, protocols = [] } = {}) {
      return openSocket(
        `${(await hostFor(app)).url.replace('http', 'ws')}/${path.replace(/^\//, '')}`,
        Object.fromEntries(headersWith(headers)),
        protocols,
        keepCookies,
      )
    },
  }
}
