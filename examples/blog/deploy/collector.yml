# otelcol --config examples/blog/deploy/collector.yml, with the blog started with
# OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:4318. It prints traces, and serves metrics for Prometheus on port 9464.
receivers:
  otlp:
    protocols:
      http:
        endpoint: 127.0.0.1:4318

processors:
  memory_limiter:
    check_interval: 1s
    limit_mib: 256
  batch:

exporters:
  debug:
  prometheus:
    endpoint: 127.0.0.1:9464

service:
  pipelines:
    traces:
      receivers: [otlp]
      processors: [memory_limiter, batch]
      exporters: [debug]
    metrics:
      receivers: [otlp]
      processors: [memory_limiter, batch]
      exporters: [prometheus]
