# prometheus --config.file=examples/blog/deploy/prometheus.yml, with the blog started with METRICS_PORT=9464.
# With several workers, list one port for each: 9464, 9465, and so on.
global:
  scrape_interval: 15s

scrape_configs:
  - job_name: blog
    static_configs:
      - targets: ["127.0.0.1:9464"]
