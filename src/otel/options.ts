import type { Logger } from '../base/logger.ts'
import { checkOptions, wholeNumber } from '../base/options.ts'
import { declareDestination } from '../contracts/destinations.ts'
import { workerPlace } from '../contracts/workers.ts'

export interface TelemetryOptions {
  /** Pushes traces and metrics over OTLP/HTTP: to this base URL, or with `true` where `OTEL_*` says, else to port 4318. Default `true`. */
  otlp?: boolean | string | undefined
  /** Serves `/metrics` on its own port. Default: off, unless `OTEL_METRICS_EXPORTER` names `prometheus`. */
  prometheus?: boolean | { port?: number | undefined; host?: string | undefined } | undefined
}

export interface TelemetrySettings {
  readonly pushTraces: boolean
  readonly pushMetrics: boolean
  readonly endpoint: string | undefined
  readonly prometheus: { readonly port: number; readonly host: string } | undefined
  readonly propagators: readonly string[]
}

/** A standard variable's values. As the specification asks, one that this set-up lacks is ignored with a warning. */
function choicesIn(name: string, fallback: string, supported: readonly string[], log: Logger): string[] {
  const chosen = (process.env[name] ?? '').toLowerCase().match(/[^,\s]+/g) ?? []
  for (const odd of chosen.filter((item) => !supported.includes(item)))
    log.warn(
      `${name} has "${odd}", which is ignored. Use ${supported.join(' or ')}, or register an SDK of your own before the app starts.`,
    )
  const known = chosen.filter((item) => supported.includes(item))
  return known.length > 0 ? known : fallback.split(',')
}

export function checkTelemetryOptions(options: TelemetryOptions): void {
  checkOptions('openTelemetry()', options, ['otlp', 'prometheus'])
  const { otlp = true } = options
  if (otlp === false) return
  for (const signal of ['TRACES', 'METRICS']) {
    const { [`OTEL_EXPORTER_OTLP_${signal}_ENDPOINT`]: own, OTEL_EXPORTER_OTLP_ENDPOINT: shared } = process.env
    declareDestination(otlp === true ? own || shared || 'http://localhost:4318' : otlp)
  }
}

export function resolveTelemetrySettings(
  { otlp = true, prometheus }: TelemetryOptions,
  log: Logger,
): TelemetrySettings {
  const { env } = process
  const choices = (name: string, fallback: string, supported: string[]) => choicesIn(name, fallback, supported, log)
  const metrics = choices('OTEL_METRICS_EXPORTER', 'otlp', ['otlp', 'prometheus', 'none'])
  for (const signal of otlp ? ['', '_TRACES', '_METRICS'] : [])
    choices(`OTEL_EXPORTER_OTLP${signal}_PROTOCOL`, 'http/protobuf', ['http/protobuf'])
  const served =
    typeof prometheus === 'object' ? prometheus : (prometheus ?? metrics.includes('prometheus')) ? {} : undefined
  return {
    pushTraces: otlp !== false && choices('OTEL_TRACES_EXPORTER', 'otlp', ['otlp', 'none']).includes('otlp'),
    pushMetrics: otlp !== false && metrics.includes('otlp'),
    endpoint: typeof otlp === 'string' ? otlp.replace(/\/$/, '') : undefined,
    prometheus: served && {
      // Workers on one port would take turns at answering, each with its own counts.
      port:
        wholeNumber('The metrics port', served.port ?? Number(env.OTEL_EXPORTER_PROMETHEUS_PORT || 9464), 0) +
        workerPlace().index,
      host: served.host ?? (env.OTEL_EXPORTER_PROMETHEUS_HOST || '127.0.0.1'),
    },
    propagators: choices('OTEL_PROPAGATORS', 'tracecontext,baggage', ['tracecontext', 'baggage', 'none']),
  }
}
