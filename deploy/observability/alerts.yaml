# For whoever runs the servers. The console's alarms are for whoever runs a plant, and only the audit judges.
#
# A counter's series begins with its first event, which rate() and increase() therefore miss. So what was added in a
# window is the last value less the one before the window, or all of it if the series is new. No series is ever reset,
# because each process has an `instance` of its own.
groups:
  - name: tiepoint
    rules:
      - alert: CollectorDown
        expr: up{job="collector"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The collector does not answer, so no other alert can be trusted."}

      - alert: ServiceMissing
        expr: >-
          (absent(tiepoint_stations_held{job="tiepoint/gateway"})
          or absent(tiepoint_stations_held{job="tiepoint/arbiter"})
          or absent(tiepoint_stations_held{job="tiepoint/devices"})
          or absent(tiepoint_stations_held{job="tiepoint/telemetry"})
          or absent(tiepoint_stations_held{job="tiepoint/watchdog"})
          or absent(tiepoint_stations_held{job="tiepoint/audit"})
          or absent(tiepoint_stations_held{job="tiepoint/console"}))
          unless on () up{job="collector"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No replica of {{ $labels.job }} reports."}

      - alert: NoMaster
        expr: max by (station) (tiepoint_link_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The grid operator's master is not connected to {{ $labels.station }}."}

      - alert: DeadlineMissed
        expr: >-
          sum by (station) (
          (tiepoint_deadline_margin_seconds_bucket{le=~"0|0.0"}
          - tiepoint_deadline_margin_seconds_bucket{le=~"0|0.0"} offset 15m)
          or tiepoint_deadline_margin_seconds_bucket{le=~"0|0.0"}) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.station }} did not meet a limit in time. Audit it."}

      - alert: DeviceUnreachable
        expr: sum by (station, device) (rate(tiepoint_poll_errors_total[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Polls of {{ $labels.device }} at {{ $labels.station }} keep failing."}

      - alert: PollsLate
        expr: max(tiepoint_poll_stretch) > 1.2
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The devices service is overloaded, and polls more slowly. Add a replica."}

      - alert: ServiceBehind
        expr: max by (job, stream) (tiepoint_consumer_lag) > 10000
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.job }} does not keep up with {{ $labels.stream }}."}

      - alert: SamplesSpooled
        expr: sum(tiepoint_spool_size_bytes) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Samples wait on disk, because the bus does not take them."}
