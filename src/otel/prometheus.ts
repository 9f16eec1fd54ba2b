import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus'
import { KilonovaError, messageOf } from '../base/error.ts'
import type { Logger } from '../base/logger.ts'

/** The exporter's own server listens on every address and only logs a port in use, so this is one of ours. */
export async function servePrometheus({ port, host }: { port: number; host: string }, log: Logger) {
  const reader = new PrometheusExporter({ preventServerStart: true })
  const server = createServer((request, response) => {
    if (request.url?.split('?')[0] === '/metrics') reader.getMetricsRequestHandler(request, response)
    else response.writeHead(404).end()
  })
  await once(server.listen({ port, host, exclusive: true }), 'listening').catch((cause) => {
    throw new KilonovaError('KN_LISTEN', `Cannot serve metrics on ${host}:${port}. ${messageOf(cause)}`, { cause })
  })
  log.info(`Metrics are at http://${host}:${(server.address() as AddressInfo).port}/metrics`)
  return { reader, close: () => server.close().closeAllConnections() }
}
