import { once } from 'node:events'
import { createServer } from 'node:http'
import protobuf from 'protobufjs'
import { onTestFinished } from 'vitest'

/** The fields of OTLP that the tests read, by their numbers in the specification. */
const { root } = protobuf.parse(`syntax = "proto3";
  message Any { oneof kind { string text = 1; bool flag = 2; int64 whole = 3; double real = 4; } }
  message Pair { string key = 1; Any value = 2; }
  message Resource { repeated Pair attributes = 1; }
  message Status { int32 code = 3; }
  message Event { string name = 2; repeated Pair attributes = 3; }
  message Span { bytes traceId = 1; bytes id = 2; bytes parentId = 4; string name = 5; int32 kind = 6; fixed64 start = 7;
    fixed64 end = 8; repeated Pair attributes = 9; repeated Event events = 11; repeated Link links = 13; Status status = 15; }
  message Link { bytes traceId = 1; bytes id = 2; }
  message SpanScope { repeated Span items = 2; }
  message SpanGroup { Resource resource = 1; repeated SpanScope scopes = 2; }
  message traces { repeated SpanGroup groups = 1; }
  message Bucketed { repeated Pair attributes = 9; fixed64 count = 4; double sum = 5; }
  message Histogram { repeated Bucketed points = 1; }
  message Single { repeated Pair attributes = 7; double value = 4; }
  message Sum { repeated Single points = 1; }
  message Metric { string name = 1; string unit = 3; Sum gauge = 5; Sum sum = 7; Histogram histogram = 9; }
  message MetricScope { repeated Metric items = 2; }
  message MetricGroup { Resource resource = 1; repeated MetricScope scopes = 2; }
  message metrics { repeated MetricGroup groups = 1; }`)

const attributesOf = ({ attributes = [] }) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]))

/** An OTLP/HTTP receiver that decodes what arrives. `metrics` holds the latest points by name. */
export async function otlpReceiver() {
  const received = { spans: [], metrics: {}, requests: [], bytes: '' }
  const server = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray())
    const type = root.lookupType(request.url.replace('/v1/', ''))
    received.requests.push(request.headers)
    received.bytes += body.toString('latin1')
    for (const { resource, scopes = [] } of type.toObject(type.decode(body), { longs: Number }).groups ?? []) {
      for (const item of scopes.flatMap((scope) => scope.items ?? [])) {
        const [traceId, id, parentId] = [item.traceId, item.id, item.parentId].map(
          (bytes) => bytes && Buffer.from(bytes).toString('hex'),
        )
        if (id)
          received.spans.push({
            ...item,
            traceId,
            id,
            parentId,
            attributes: attributesOf(item),
            resource: attributesOf(resource),
          })
        else
          received.metrics[item.name] = (item.sum ?? item.gauge ?? item.histogram).points.map((point) => ({
            ...point,
            unit: item.unit,
            attributes: attributesOf(point),
          }))
      }
    }
    response.end()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  return Object.assign(received, { url: `http://127.0.0.1:${server.address().port}` })
}
