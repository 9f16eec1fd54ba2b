import { createApp, group, json } from 'kilonova'
import { host, paths, port, ready, variant } from '../../lib/workload.js'

await createApp({
  telemetry: variant === 'telemetry' ? (await import('kilonova/otel')).openTelemetry() : undefined,
  routes: [
    group({ security: false }, (r) => [
      r.get('/', () => json({ hello: 'world' })),
      ...paths.map((path) => r.get(path, ({ params }) => json({ shop: params.shop, item: params.item }))),
    ]),
  ],
}).listen({ port, host })
ready()
