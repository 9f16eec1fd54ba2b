import type { IncomingMessage } from 'node:http'
import { WebSocketServer } from 'ws'
import type { Headers } from '../http/headers/headers.ts'
import type { Req } from '../http/request/req.ts'
import type { Hub } from '../pubsub/hub.ts'
import { Connection, type Surroundings } from './connection.ts'
import { Framer } from './frame.ts'
import type { SocketRoute } from './upgrade.ts'

/** Completes handshakes. Kept apart so that an app without sockets never loads ws. */
export class Acceptor {
  readonly #surroundings: Surroundings
  readonly #servers = new WeakMap<SocketRoute, WebSocketServer>()

  constructor(hub: Hub, connections: Set<Connection>) {
    this.#surroundings = { hub, connections, framer: new Framer() }
  }

  accept(route: SocketRoute, req: Req, headers: Headers): void {
    const lines = Object.entries(headers).flatMap(([name, value]) => [value].flat().map((item) => `${name}: ${item}`))
    const raw = req.raw as IncomingMessage // Only HTTP/1.1 has upgrades.
    const server = this.#serverFor(route)
    const addHeaders = (sent: string[]) => sent.push(...lines)
    server.on('headers', addHeaders)
    server.handleUpgrade(
      raw,
      raw.socket,
      Buffer.alloc(0),
      (ws) => new Connection(ws, raw.socket, req, route, this.#surroundings),
    )
    server.off('headers', addHeaders)
  }

  #serverFor(route: SocketRoute): WebSocketServer {
    let server = this.#servers.get(route)
    if (!server) {
      const options = {
        noServer: true,
        clientTracking: false,
        maxPayload: route.maxMessageBytes,
        closeTimeout: 5000,
        handleProtocols: (offered: Set<string>) => route.protocols.find((protocol) => offered.has(protocol)) ?? false,
      }
      server = new WebSocketServer(options)
      this.#servers.set(route, server)
    }
    return server
  }
}
