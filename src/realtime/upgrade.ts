import { KilonovaError, kindOf } from '../base/error.ts'
import { checkOptions, numberOptions } from '../base/options.ts'
import { isStandardSchema, type StandardSchema } from '../base/standard-schema.ts'
import { status } from '../http/replies/basic.ts'
import { type BuiltInReply, genuine, type Reply } from '../http/replies/reply.ts'
import { checkOrigin, ownOrigins } from '../http/request/origin.ts'
import type { Req } from '../http/request/req.ts'
import type { SocketHandler, SocketOptions } from './handler.ts'

export interface SocketRoute {
  readonly handler: SocketHandler<unknown, Req, unknown>
  readonly origins: readonly string[] | '*'
  readonly protocols: readonly string[]
  readonly messages: StandardSchema | undefined
  readonly maxMessageBytes: number
  readonly maxQueuedBytes: number
  readonly heartbeatMs: number
}

export interface UpgradeReply extends BuiltInReply<'socket'> {
  readonly route: SocketRoute
}

export function socketRoute(path: string, options: SocketOptions, handler: SocketRoute['handler']): SocketRoute {
  if (typeof handler !== 'object' || handler === null) {
    throw new KilonovaError(
      'KN_BAD_ROUTE',
      `The handler of the socket "${path}" is ${kindOf(handler)}. Give { init, message, info, close }.`,
    )
  }
  checkOptions(`The handler of the socket "${path}"`, handler, ['init', 'message', 'info', 'gap', 'close'])
  checkOptions('r.socket()', options, [
    'origins',
    'protocols',
    'messages',
    'maxMessageBytes',
    'maxQueuedBytes',
    'heartbeatMs',
  ])
  const { origins = [], protocols = [], messages, ...limits } = options
  if (messages !== undefined && !isStandardSchema(messages))
    throw new KilonovaError('KN_BAD_OPTION', 'r.socket(): messages must be a Standard Schema.')
  return {
    handler,
    origins: origins === '*' ? origins : origins.map((origin) => checkOrigin('r.socket()', origin)),
    protocols,
    messages,
    ...numberOptions(
      'r.socket()',
      { maxMessageBytes: 1024 ** 2, maxQueuedBytes: 8 * 1024 ** 2, heartbeatMs: 30_000 },
      limits,
    ),
  }
}

/** Browsers send cookies with any page's upgrade, and CORS does not apply. Other clients send no Origin. */
function refusedOrigin(req: Req, allowed: SocketRoute['origins']): Reply | undefined {
  const { origin } = req.headers
  if (origin === undefined || allowed === '*' || allowed.includes(origin)) return undefined
  const own = ownOrigins(req)
  if (own.includes(origin)) return undefined
  // A browser tells the page nothing of why, so the log has to.
  req.log.warn(
    { origin, expected: [...own, ...allowed] },
    `A socket from ${origin} was refused, where ${own[0]} was expected. If that page is yours, have your proxy send X-Forwarded-Host with the port and list it in trustProxy, or add the origin to the socket's origins.`,
  )
  return status(403, { message: 'Pages from this origin may not connect.' })
}

/** The action of a socket route. It runs after the plugins and security, like any other. */
export function upgradeAction(route: SocketRoute): (req: Req) => Reply {
  const accepted: UpgradeReply = { type: 'socket', route, [genuine]: true }
  return (req) => {
    const { upgrade, 'sec-websocket-version': version, 'sec-websocket-key': key = '' } = req.headers
    if (
      req.method !== 'GET' ||
      upgrade?.toLowerCase() !== 'websocket' ||
      version !== '13' ||
      !('upgrade' in req.raw && req.raw.upgrade)
    ) {
      const headers = {
        ...(req.raw.httpVersionMajor === 1 && { upgrade: 'websocket', connection: 'upgrade, close' }),
        'sec-websocket-version': '13',
      }
      return status(426, { headers, message: 'This path takes WebSocket connections only.' })
    }
    if (!/^[+/0-9A-Za-z]{22}==$/.test(key)) return status(400, { message: 'Sec-WebSocket-Key is malformed.' })
    const offered = req.headers['sec-websocket-protocol']?.split(',').map((protocol) => protocol.trim()) ?? []
    if (
      new Set(offered).size < offered.length ||
      !offered.every((protocol) => /^[\w!#$%&'*+.^`|~-]+$/.test(protocol))
    ) {
      return status(400, { message: 'Sec-WebSocket-Protocol is malformed.' })
    }
    return refusedOrigin(req, route.origins) ?? accepted
  }
}
