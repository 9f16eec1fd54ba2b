import { startObserving, type Telemetry } from '../app/telemetry.ts'
import { loadPeer } from '../base/project/optional-peer.ts'
import { checkTelemetryOptions, type TelemetryOptions } from './options.ts'
import { PACKAGES } from './packages.ts'

export type { TelemetryOptions } from './options.ts'

/** Traces and metrics for `createApp({ telemetry })`. The SDK is loaded when the app starts to listen. */
export function openTelemetry(options: TelemetryOptions = {}): Telemetry {
  checkTelemetryOptions(options)
  return {
    kind: 'telemetry',
    async [startObserving](app) {
      if (process.env.OTEL_SDK_DISABLED?.toLowerCase() === 'true') return undefined
      const { startObserver } = await loadPeer(PACKAGES, 'openTelemetry()', () => import('./observer.ts'))
      return startObserver(options, app)
    },
  }
}
