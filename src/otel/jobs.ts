import {
  context,
  isSpanContextValid,
  type Link,
  type Meter,
  type ObservableCallback,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from '@opentelemetry/api'
import { codeOf } from '../base/error.ts'
import type { JobObserver } from '../contracts/job-observer.ts'

const SECONDS = [0.005, 0.025, 0.1, 0.5, 1, 5, 15, 60, 300, 1800]

/** A job's origin is stored as a W3C traceparent. */
function linksTo(origin: string | null): Link[] {
  const [, traceId, spanId, flags] = origin?.split('-') ?? []
  return traceId && spanId && flags
    ? [{ context: { traceId, spanId, traceFlags: Number(`0x${flags}`), isRemote: true } }]
    : []
}

/** Each attempt is a trace of its own, with a link to the span that enqueued the job. None carries its arguments. */
export function observeJobs(tracer: Tracer, meter: Meter, appName: string): JobObserver {
  const histogram = (name: string, description: string) =>
    meter.createHistogram(name, { unit: 's', description, advice: { explicitBucketBoundaries: SECONDS } })
  const wait = histogram('kilonova.jobs.wait', 'Time from when a job was due until it started.')
  const duration = histogram('kilonova.jobs.duration', 'Duration of attempts at jobs.')
  const depth = meter.createObservableGauge('kilonova.jobs.depth', {
    unit: '{job}',
    description: 'Number of jobs that are scheduled, waiting, running or failed.',
  })
  return {
    origin() {
      const ids = trace.getSpanContext(context.active())
      if (!ids || !isSpanContextValid(ids)) return undefined
      return `00-${ids.traceId}-${ids.spanId}-${ids.traceFlags.toString(16).padStart(2, '0')}`
    },

    observe({ id, name, queue, attempt, origin, waitedMs }, work) {
      const started = performance.now()
      const labels = { 'kilonova.job.name': name, 'kilonova.job.queue': queue }
      const attributes = { ...labels, 'kilonova.app': appName, 'kilonova.job.id': id, 'kilonova.job.attempt': attempt }
      const span = tracer.startSpan(
        `job ${name}`,
        { kind: SpanKind.CONSUMER, attributes, links: linksTo(origin) },
        ROOT_CONTEXT,
      )
      wait.record(waitedMs / 1000, labels)
      const ids = span.spanContext()
      const logFields = isSpanContextValid(ids) ? { trace_id: ids.traceId, span_id: ids.spanId } : {}
      context.with(trace.setSpan(ROOT_CONTEXT, span), () => work(logFields))
      return (failure) => {
        const ending = failure ? { 'error.type': codeOf(failure.error) ?? '_OTHER' } : {}
        if (failure) span.setStatus({ code: SpanStatusCode.ERROR })
        // PostgreSQL's messages can quote a parameter.
        if (failure?.error instanceof Error && codeOf(failure.error) !== 'KN_DATABASE')
          span.recordException(failure.error)
        span.setAttributes(ending).end()
        duration.record((performance.now() - started) / 1000, { ...labels, ...ending })
      }
    },

    watch(depths) {
      const report: ObservableCallback = async (result) => {
        for (const { queue, state, count } of await depths())
          result.observe(count, { 'kilonova.job.queue': queue, 'kilonova.job.state': state })
      }
      depth.addCallback(report)
      return () => depth.removeCallback(report)
    },
  }
}
