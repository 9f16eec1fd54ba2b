import { createNoopMeter, metrics, type ObservableCallback, type ProxyTracerProvider, trace } from '@opentelemetry/api'
import type { ObservedApp, Observer } from '../app/telemetry.ts'
import { KilonovaError } from '../base/error.ts'
import { loadPeer } from '../base/project/optional-peer.ts'
import { observeJobs } from './jobs.ts'
import { resolveTelemetrySettings, type TelemetryOptions } from './options.ts'
import { PACKAGES } from './packages.ts'
import { observeQueries } from './queries.ts'
import { observeRequests } from './requests.ts'

function hasTracerProvider(): boolean {
  // With none registered, the API hands out a proxy that has nothing behind it.
  const provider: Partial<ProxyTracerProvider> = trace.getTracerProvider()
  return provider.getDelegateTracer === undefined || provider.getDelegateTracer('kilonova') !== undefined
}

type Stop = () => Promise<void>

/** The SDK is the process's, so one that we started lasts until the last app that uses it has stopped. */
const own = { apps: 0, stops: [] as Stop[] }

async function leaveSdk(): Promise<void> {
  if (--own.apps === 0) await Promise.all(own.stops.splice(0).map((stop) => stop()))
}

/** An SDK that is already registered is used as it is, and is its owner's to flush. */
async function ensureSdk(options: TelemetryOptions, app: ObservedApp): Promise<Stop | undefined> {
  const [hasTraces, hasMetrics] = [hasTracerProvider(), metrics.getMeter('kilonova') !== createNoopMeter()]
  if (hasMetrics && options.prometheus) {
    throw new KilonovaError(
      'KN_BAD_OPTION',
      'A meter provider is already registered. Add the Prometheus exporter to that, and drop the prometheus option.',
    )
  }
  const isAsked = Boolean(options.otlp || options.prometheus)
  if (hasTraces ? hasMetrics || !isAsked : hasMetrics && !isAsked) return undefined
  const settings = resolveTelemetrySettings(hasTraces ? { otlp: false, ...options } : options, app.log)
  const { startSdk } = await loadPeer(PACKAGES, 'openTelemetry()', () => import('./sdk.ts'))
  return startSdk(settings, app, { traces: !hasTraces && options.otlp !== false, metrics: !hasMetrics })
}

export async function startObserver(options: TelemetryOptions, app: ObservedApp): Promise<Observer> {
  const stopSdk = await ensureSdk(options, app)
  if (stopSdk) own.stops.push(stopSdk)
  own.apps++
  const [tracer, meter] = [trace.getTracer('kilonova'), metrics.getMeter('kilonova')]
  const sockets = meter.createObservableUpDownCounter('kilonova.sockets.open', {
    unit: '{socket}',
    description: 'Number of open WebSockets.',
  })
  const countSockets: ObservableCallback = (result) => result.observe(app.openSockets(), { 'kilonova.app': app.name })
  sockets.addCallback(countSockets)
  app.repo?.observe(observeQueries(tracer, meter, app.repo))
  return {
    observe: observeRequests(tracer, meter, app.name),
    jobs: observeJobs(tracer, meter, app.name),
    async stop() {
      await leaveSdk()
      sockets.removeCallback(countSockets)
    },
  }
}
