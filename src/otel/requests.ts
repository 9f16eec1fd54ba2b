import {
  type Attributes,
  context,
  isSpanContextValid,
  type Meter,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from '@opentelemetry/api'
import type { Observer } from '../app/telemetry.ts'
import { codeOf } from '../base/error.ts'
import { hasBody } from '../http/bodies/body.ts'
import type { IncomingRequest } from '../http/request/incoming-request.ts'
import { plainAddress } from '../http/request/proxy.ts'
import { redactedPath } from '../http/request/redact.ts'

const METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS', 'CONNECT', 'TRACE', 'QUERY'])
const SECONDS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10]
const BYTES = Array.from({ length: 11 }, (_, power) => 128 * 4 ** power)

/** Counts what arrives, which is not what Content-Length promised if the client leaves. Reading it would disturb the stream. */
function countBody(req: IncomingRequest): () => number {
  if (!hasBody(req)) return () => 0
  const { raw } = req
  const push = raw.push.bind(raw)
  let bytes = 0
  raw.push = (chunk: Buffer | null) => {
    bytes += chunk?.length ?? 0
    return push(chunk)
  }
  return () => bytes
}

function spanAttributes(req: IncomingRequest, appName: string): Attributes {
  const [, address, port] = /^\[?(.*?)\]?(?::(\d{1,5}))?$/.exec(req.host) ?? []
  const { socket, httpVersion } = req.raw
  return {
    'url.path': redactedPath(req),
    'server.address': address,
    'server.port': Number(port ?? (req.secure ? 443 : 80)),
    'client.address': req.ip,
    'network.peer.address': plainAddress(socket.remoteAddress ?? ''),
    'network.peer.port': socket.remotePort,
    'network.protocol.version': httpVersion.replace('2.0', '2'),
    'user_agent.original': req.headers['user-agent'],
    'http.request.method_original': METHODS.has(req.method) ? undefined : req.method,
    'kilonova.app': appName,
    'kilonova.controller': req.route?.controller,
    'kilonova.action': req.route?.action,
  }
}

/** A span and measurements for each request, from its first byte until its last or until its client leaves. */
export function observeRequests(tracer: Tracer, meter: Meter, appName: string): Observer['observe'] {
  const histogram = (name: string, unit: string, description: string, explicitBucketBoundaries: number[]) =>
    meter.createHistogram(name, { unit, description, advice: { explicitBucketBoundaries } })
  const duration = histogram('http.server.request.duration', 's', 'Duration of HTTP server requests.', SECONDS)
  const received = histogram('http.server.request.body.size', 'By', 'Size of HTTP server request bodies.', BYTES)
  const sent = histogram('http.server.response.body.size', 'By', 'Size of HTTP server response bodies.', BYTES)
  const active = meter.createUpDownCounter('http.server.active_requests', {
    unit: '{request}',
    description: 'Number of active HTTP server requests.',
  })

  return (req, exchange) => {
    const started = performance.now()
    const route = req.route?.path
    // Every label comes from a fixed set, whatever the client sends.
    const method = METHODS.has(req.method) ? req.method : '_OTHER'
    const labels: Attributes = { 'http.request.method': method, 'url.scheme': req.secure ? 'https' : 'http' }
    const routed = route ? { ...labels, 'http.route': route } : labels
    const parent = propagation.extract(ROOT_CONTEXT, req.headers)
    const verb = method === '_OTHER' ? 'HTTP' : method
    const span = tracer.startSpan(
      route ? `${verb} ${route}` : verb,
      { kind: SpanKind.SERVER, attributes: { ...routed, ...spanAttributes(req, appName) } },
      parent,
    )
    const ids = span.spanContext()
    if (isSpanContextValid(ids)) req.addLogFields({ trace_id: ids.traceId, span_id: ids.spanId })
    const bodyBytes = countBody(req)
    active.add(1, labels)

    req.whenClosed(() => {
      const { status, bytes, aborted, error } = exchange.outcome()
      const ending: Attributes = status === 0 ? {} : { 'http.response.status_code': status }
      if (status >= 500 || aborted) ending['error.type'] = status >= 500 ? String(status) : 'aborted'
      if (status >= 500) span.setStatus({ code: SpanStatusCode.ERROR })
      // PostgreSQL's messages can quote a parameter.
      if (error instanceof Error && codeOf(error) !== 'KN_DATABASE') span.recordException(error)
      span.setAttributes({ ...ending, 'kilonova.correlation_id': req.state.correlationId }).end()
      const all = { ...routed, ...ending }
      active.add(-1, labels)
      duration.record((performance.now() - started) / 1000, all)
      received.record(bodyBytes(), all)
      sent.record(bytes, all)
    })
    context.with(trace.setSpan(parent, span), () => exchange.run())
  }
}
