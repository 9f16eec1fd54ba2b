import { type Attributes, type Meter, SpanKind, SpanStatusCode, type Tracer } from '@opentelemetry/api'
import { codeOf } from '../base/error.ts'
import type { QueryObserver, RepoLink } from '../contracts/repo-link.ts'

const SECONDS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10]
const OPERATION =
  /^\s*(select|insert|update|delete|with|begin|commit|rollback|savepoint|release|declare|fetch|close|create|alter|drop)\b/i

/** A span and a measurement for each statement. Neither carries a parameter, or an error's message, which may quote one. */
export function observeQueries(tracer: Tracer, meter: Meter, { database, server }: RepoLink): QueryObserver {
  const duration = meter.createHistogram('db.client.operation.duration', {
    unit: 's',
    description: 'Duration of database client operations.',
    advice: { explicitBucketBoundaries: SECONDS },
  })
  return async (sql, run) => {
    const started = performance.now()
    const operation = OPERATION.exec(sql)?.[1]?.toUpperCase() ?? 'OTHER'
    const labels: Attributes = {
      'db.system.name': 'postgresql',
      'db.operation.name': operation,
      ...(database && { 'db.namespace': database }),
      ...(server && { 'server.address': server.address }),
      ...(server?.port && { 'server.port': server.port }),
    }
    const span = tracer.startSpan(operation, { kind: SpanKind.CLIENT, attributes: { ...labels, 'db.query.text': sql } })
    try {
      return await run()
    } catch (error) {
      if (error instanceof Error && 'sqlState' in error) labels['db.response.status_code'] = String(error.sqlState)
      labels['error.type'] = labels['db.response.status_code'] ?? codeOf(error) ?? '_OTHER'
      span.setAttributes(labels).setStatus({ code: SpanStatusCode.ERROR })
      throw error
    } finally {
      span.end()
      duration.record((performance.now() - started) / 1000, labels)
    }
  }
}
