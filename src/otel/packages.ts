/** What to install, at the last versions that run on Node.js 20. */
export const PACKAGES: string = [
  'api@1',
  'context-async-hooks@2',
  'core@2',
  'resources@2',
  'sdk-metrics@2',
  'sdk-trace-base@2',
  'exporter-metrics-otlp-proto@0.223',
  'exporter-prometheus@0.223',
  'exporter-trace-otlp-proto@0.223',
]
  .map((name) => `@opentelemetry/${name}`)
  .join(' ')
