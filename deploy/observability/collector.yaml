receivers:
  otlp:
    protocols:
      http: {endpoint: "0.0.0.0:4318"}

processors:
  batch: {}

exporters:
  prometheus: {endpoint: "0.0.0.0:8889", metric_expiration: 1m}
  otlphttp: {endpoint: "http://tempo:4318"}
  # The same lines are in `docker compose logs`. Put your log store here.
  nop: {}

service:
  pipelines:
    traces: {receivers: [otlp], processors: [batch], exporters: [otlphttp]}
    metrics: {receivers: [otlp], processors: [batch], exporters: [prometheus]}
    logs: {receivers: [otlp], exporters: [nop]}
