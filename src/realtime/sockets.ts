import { status } from '../http/replies/basic.ts'
import type { Reply, Res } from '../http/replies/reply.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'
import type { Hub } from '../pubsub/hub.ts'
import type { Acceptor } from './acceptor.ts'
import type { Connection } from './connection.ts'
import type { UpgradeReply } from './upgrade.ts'

/** One app's WebSocket connections. */
export class Sockets {
  readonly #hub: Hub
  readonly #stopping: AbortSignal
  readonly #connections = new Set<Connection>()
  #acceptor: Acceptor | undefined

  constructor(hub: Hub, stopping: AbortSignal) {
    this.#hub = hub
    this.#stopping = stopping
  }

  get size(): number {
    return this.#connections.size
  }

  /** The reply handler. The handshake itself waits until the pipeline writes the 101. */
  async handle({ route }: UpgradeReply, req: IncomingRequest): Promise<Res | Reply> {
    const { Acceptor } = await import('./acceptor.ts')
    if (this.#stopping.aborted) return status(503)
    this.#acceptor ??= new Acceptor(this.#hub, this.#connections)
    req.switchProtocols = (headers) => this.#acceptor?.accept(route, req, headers)
    return { status: 101, headers: {}, body: undefined }
  }

  closeAll(): void {
    for (const connection of this.#connections) connection.close(1001, 'The server is going away')
  }
}
