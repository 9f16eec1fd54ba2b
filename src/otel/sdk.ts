import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { context, metrics, propagation, trace } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { CompositePropagator, W3CBaggagePropagator, W3CTraceContextPropagator } from '@opentelemetry/core'
import { OTLPMetricExporter } from '@opentelemetry/exporter-metrics-otlp-proto'
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-proto'
import {
  defaultResource,
  detectResources,
  envDetector,
  type Resource,
  resourceFromAttributes,
} from '@opentelemetry/resources'
import { type IMetricReader, MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics'
import { BasicTracerProvider, BatchSpanProcessor } from '@opentelemetry/sdk-trace-base'
import type { ObservedApp } from '../app/telemetry.ts'
import type { TelemetrySettings } from './options.ts'
import { servePrometheus } from './prometheus.ts'

/** How long stopping waits for a collector. One that is down must not hold up a deploy. */
const FLUSH_MS = 3000

type Stop = () => Promise<void>

const millisecondsIn = (name: string, fallback: number) =>
  Number(process.env[name]) > 0 ? Number(process.env[name]) : fallback

function startTracing({ pushTraces, endpoint, propagators }: TelemetrySettings, resource: Resource): Stop {
  // The batch processor's queue is bounded, and drops spans when the collector does not keep up.
  const spanProcessors = pushTraces
    ? [new BatchSpanProcessor(new OTLPTraceExporter(endpoint ? { url: `${endpoint}/v1/traces` } : {}))]
    : []
  const provider = new BasicTracerProvider({ resource, spanProcessors })
  const known = { tracecontext: new W3CTraceContextPropagator(), baggage: new W3CBaggagePropagator() }
  const chosen = Object.entries(known).flatMap(([name, propagator]) => (propagators.includes(name) ? [propagator] : []))
  // Registered, so that the app's own spans and other libraries' join these traces.
  trace.setGlobalTracerProvider(provider)
  const ownsContext = context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
  const ownsPropagation = propagation.setGlobalPropagator(new CompositePropagator({ propagators: chosen }))
  return () => {
    trace.disable()
    if (ownsContext) context.disable()
    if (ownsPropagation) propagation.disable()
    return provider.shutdown()
  }
}

async function startMetrics(
  { pushMetrics, endpoint, prometheus }: TelemetrySettings,
  resource: Resource,
  { log }: ObservedApp,
): Promise<Stop> {
  const served = prometheus && (await servePrometheus(prometheus, log))
  const readers: IMetricReader[] = served ? [served.reader] : []
  if (pushMetrics) {
    const exportIntervalMillis = millisecondsIn('OTEL_METRIC_EXPORT_INTERVAL', 60_000)
    const exportTimeoutMillis = Math.min(exportIntervalMillis, millisecondsIn('OTEL_METRIC_EXPORT_TIMEOUT', 30_000))
    const exporter = new OTLPMetricExporter(endpoint ? { url: `${endpoint}/v1/metrics` } : {})
    readers.push(new PeriodicExportingMetricReader({ exporter, exportIntervalMillis, exportTimeoutMillis }))
  }
  const provider = new MeterProvider({ resource, readers })
  metrics.setGlobalMeterProvider(provider)
  return () => {
    metrics.disable()
    served?.close()
    return provider.shutdown()
  }
}

/** Sets up the official SDK for the signals that are `wanted`. */
export async function startSdk(
  settings: TelemetrySettings,
  app: ObservedApp,
  wanted: { traces: boolean; metrics: boolean },
): Promise<Stop> {
  const own = resourceFromAttributes({ 'service.name': app.name, 'service.instance.id': randomUUID() })
  const resource = defaultResource()
    .merge(own)
    .merge(detectResources({ detectors: [envDetector] }))
  const stops = wanted.metrics ? [await startMetrics(settings, resource, app)] : []
  if (wanted.traces) stops.push(startTracing(settings, resource))
  return async () => {
    const flushed = Promise.all(
      stops.map((stop) => stop().catch((err) => app.log.warn({ err }, 'Some telemetry could not be sent'))),
    )
    await Promise.race([flushed, sleep(FLUSH_MS, undefined, { ref: false })])
  }
}
