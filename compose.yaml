# Run `tiepoint secrets secrets` first. docs/deployment.md has the profiles and the variables.

x-logging: &logging {driver: json-file, options: {max-size: 10m, max-file: "3"}}

x-hardened: &hardened
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [inside]
  logging: *logging

# `prepare` builds the image. No registry has it.
x-image: &image
  <<: *hardened
  image: tiepoint:0.1.0
  pull_policy: never
  read_only: true
  tmpfs: ["/tmp:size=32m,mode=1777"]

x-often: &often {interval: 15s, timeout: 10s, retries: 3, start_period: 30s}

x-environment: &environment
  TIEPOINT_STATE: /var/lib/tiepoint
  TIEPOINT_HEALTH_FILE: /tmp/tiepoint-health
  TIEPOINT_LOG_FORMAT: json
  OTEL_EXPORTER_OTLP_ENDPOINT: ${OTLP_ENDPOINT:-}

x-prepared: &prepared
  prepare: {condition: service_completed_successfully}

x-service: &service
  <<: *image
  depends_on: {<<: *prepared, nats: {condition: service_started}}
  # The replica writes until when, in seconds of uptime, it counts as healthy. Reading that starts nothing but a shell.
  healthcheck:
    <<: *often
    test:
      - CMD
      - sh
      - -c
      - >-
        read -r now_s _ </proc/uptime && read -r until_s state <"$$TIEPOINT_HEALTH_FILE"
        && echo "at the last renewal of its lease: $$state" && [ "$${now_s%.*}" -lt "$$until_s" ]

x-nats: &nats
  <<: *hardened
  image: nats:2.15.1-alpine
  user: "10001"
  read_only: true
  command: [nats-server, --config, "/etc/tiepoint/nats/${NATS_LAYOUT:-server}.conf"]
  secrets: [ca.pem, nats.pem, nats-key.pem, nats-users.conf]
  depends_on: *prepared
  healthcheck: {<<: *often, interval: 5s, test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]}

x-owner: &owner
  TIEPOINT_NATS: tls://tiepoint@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-tiepoint.password
  TIEPOINT_DB: postgresql://tiepoint@database:5432/tiepoint?password_file=/run/secrets/postgres.password
  # A file on its way in or out may be too large for memory, so it waits in a volume that `run --rm` removes.
  TMPDIR: /var/lib/tiepoint

services:
  # Moves what an earlier release left in the shared volume `state` into each service's own, and ends.
  # It is also the first to mount each volume, which is how a new one comes to belong to user 10001.
  prepare:
    <<: *image
    build: {context: ., dockerfile: deploy/Dockerfile}
    restart: "no"
    command: [python, -m, tiepoint.stack.shared_state, /var/lib/tiepoint, /var/lib/tiepoint-volumes]
    volumes:
      - state:/var/lib/tiepoint
      - gateway:/var/lib/tiepoint-volumes/gateway
      - arbiter:/var/lib/tiepoint-volumes/arbiter
      - devices:/var/lib/tiepoint-volumes/devices
      - telemetry:/var/lib/tiepoint-volumes/telemetry
      - watchdog:/var/lib/tiepoint-volumes/watchdog
      - audit:/var/lib/tiepoint-volumes/audit
      - console:/var/lib/tiepoint-volumes/console
      - aggregator:/var/lib/tiepoint-volumes/aggregator
      - nats:/var/lib/tiepoint-volumes/nats
      - nats-2:/var/lib/tiepoint-volumes/nats-2
      - nats-3:/var/lib/tiepoint-volumes/nats-3

  nats:
    <<: *nats
    environment: {NATS_NAME: nats}
    volumes: ["./deploy/nats:/etc/tiepoint/nats:ro", "nats:/var/lib/tiepoint"]
    # An engine publishes no port of a container that is on internal networks alone.
    networks: [inside, sites]
    ports: ["${PUBLISH_FOR_SITES_ON:-127.0.0.1}:7422:7422"]

  database:
    image: timescale/timescaledb:2.29.2-pg17
    restart: unless-stopped
    networks: [inside]
    logging: *logging
    environment:
      POSTGRES_USER: tiepoint
      POSTGRES_DB: tiepoint
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres.password
      TIMESCALEDB_TELEMETRY: "off"
    secrets: [postgres.password]
    volumes: ["database:/var/lib/postgresql/data"]
    # Over TCP, because the server that sets up a new volume listens only on its socket.
    healthcheck: {<<: *often, interval: 5s, test: [CMD, pg_isready, --host, 127.0.0.1, --username, tiepoint]}

  # Brings the schema up to date, and ends.
  migrate:
    <<: *image
    restart: on-failure
    command: [tiepoint, migrate, --writer, tiepoint_writer, --writer-password-file, /run/secrets/writer.password]
    environment:
      TIEPOINT_DB: postgresql://tiepoint@database:5432/tiepoint?password_file=/run/secrets/postgres.password
    secrets: [postgres.password, writer.password]
    depends_on: {<<: *prepared, database: {condition: service_healthy}}

  # Sets up the streams, applies the station files that have changed, and ends. Run other subcommands in it too.
  admin:
    <<: *image
    restart: on-failure
    command: [tiepoint, apply, /etc/tiepoint/stations, --changed, --example, simulated]
    environment: *owner
    secrets: [ca.pem, nats-tiepoint.password, postgres.password]
    volumes: ["${STATIONS:-./deploy/compose}:/etc/tiepoint/stations:ro", /var/lib/tiepoint]
    depends_on: {nats: {condition: service_started}}

  # For `docker compose run` only: docs/backup.md. It starts no service, and its output, with the key, is in no log.
  backup:
    <<: *image
    profiles: [backup]
    restart: "no"
    logging: {driver: none}
    command: [tiepoint, backup, "-"]
    environment: {<<: *owner, TIEPOINT_SIGNING_KEY: /run/secrets/signing-key.pem}
    secrets: [ca.pem, nats-tiepoint.password, postgres.password, signing-key.pem]
    volumes: [/var/lib/tiepoint]
    depends_on: {nats: {condition: service_healthy}, database: {condition: service_healthy}}

  gateway:
    <<: *service
    command: [tiepoint, run, gateway]
    environment:
      <<: *environment
      TIEPOINT_NATS: tls://gateway@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-gateway.password
    secrets: [ca.pem, nats-gateway.password]
    volumes: ["gateway:/var/lib/tiepoint"]
    networks: [inside, outside]
    ports: ["${PUBLISH_ON:-127.0.0.1}:2404:2404"]

  arbiter:
    <<: *service
    command: [tiepoint, run, arbiter]
    environment:
      <<: *environment
      TIEPOINT_NATS: tls://arbiter@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-arbiter.password
    secrets: [ca.pem, nats-arbiter.password]
    volumes: ["arbiter:/var/lib/tiepoint"]

  devices:
    <<: *service
    command: [tiepoint, run, devices]
    environment:
      <<: *environment
      TIEPOINT_NATS: tls://devices@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-devices.password
    secrets: [ca.pem, nats-devices.password]
    volumes: ["devices:/var/lib/tiepoint"]
    networks: [inside, outside]

  telemetry:
    <<: *service
    command: [tiepoint, run, telemetry]
    environment:
      <<: *environment
      TIEPOINT_NATS: tls://telemetry@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-telemetry.password
    secrets: [ca.pem, nats-telemetry.password]
    volumes: ["telemetry:/var/lib/tiepoint"]

  watchdog:
    <<: *service
    command: [tiepoint, run, watchdog]
    environment:
      <<: *environment
      TIEPOINT_NATS: tls://watchdog@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-watchdog.password
    secrets: [ca.pem, nats-watchdog.password]
    volumes: ["watchdog:/var/lib/tiepoint"]

  audit:
    <<: *service
    command: [tiepoint, run, audit]
    environment:
      <<: *environment
      TIEPOINT_NATS: tls://audit@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-audit.password
      TIEPOINT_DB: postgresql://tiepoint_writer@database:5432/tiepoint?password_file=/run/secrets/writer.password
      TIEPOINT_SIGNING_KEY: /run/secrets/signing-key.pem
      TIEPOINT_COLLECT: ${SITES:-}
    secrets: [ca.pem, nats-audit.password, writer.password, signing-key.pem]
    volumes: ["audit:/var/lib/tiepoint"]
    depends_on: {<<: *prepared, migrate: {condition: service_completed_successfully}}

  console:
    <<: *service
    command: [tiepoint, run, console]
    environment:
      <<: *environment
      TIEPOINT_NATS: tls://console@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-console.password
      TIEPOINT_HTTP: 0.0.0.0:8480
      TIEPOINT_COLLECT: ${SITES:-}
      TIEPOINT_WEBHOOK: ${WEBHOOK:-}
      TIEPOINT_TLS_CERTIFICATE: /run/secrets/console.pem
      TIEPOINT_TLS_KEY: /run/secrets/console-key.pem
    secrets: [ca.pem, nats-console.password, console.pem, console-key.pem]
    volumes: ["console:/var/lib/tiepoint"]
    networks: [inside, outside]
    ports: ["${PUBLISH_ON:-127.0.0.1}:${CONSOLE_PORTS:-8480}:8480"]

  aggregator:
    <<: *service
    profiles: [portfolio]
    command: [tiepoint, run, aggregator, --portfolio, /etc/tiepoint/portfolio/portfolio.toml]
    environment:
      <<: *environment
      TIEPOINT_NATS: tls://aggregator@${NATS_SERVERS:-nats:4222}?ca=/run/secrets/ca.pem&password_file=/run/secrets/nats-aggregator.password
      TIEPOINT_COLLECT: ${SITES:-}
    secrets: [ca.pem, nats-aggregator.password]
    volumes: ["aggregator:/var/lib/tiepoint", "${PORTFOLIO:-./services/tiepoint/simulator/demo/example}:/etc/tiepoint/portfolio:ro"]

  plant:
    <<: *image
    command: [tiepoint, simulate, /etc/tiepoint/stations/simulated.toml, --clouds]
    volumes: ["./deploy/compose:/etc/tiepoint/stations:ro"]
    healthcheck: {<<: *often, test: [CMD, bash, -c, ": </dev/tcp/plant/5020"]}
    depends_on: *prepared

  nats-2:
    <<: *nats
    profiles: [cluster]
    environment: {NATS_NAME: nats-2}
    volumes: ["./deploy/nats:/etc/tiepoint/nats:ro", "nats-2:/var/lib/tiepoint"]

  nats-3:
    <<: *nats
    profiles: [cluster]
    environment: {NATS_NAME: nats-3}
    volumes: ["./deploy/nats:/etc/tiepoint/nats:ro", "nats-3:/var/lib/tiepoint"]

  # The images of the collector and of Tempo hold no program that could check their health.
  collector:
    <<: *hardened
    profiles: [observability]
    image: otel/opentelemetry-collector-contrib:0.140.1
    volumes: ["./deploy/observability/collector.yaml:/etc/otelcol-contrib/config.yaml:ro"]

  tempo:
    <<: *hardened
    profiles: [observability]
    image: grafana/tempo:2.9.0
    command: [-config.file=/etc/tempo.yaml]
    volumes: ["./deploy/observability/tempo.yaml:/etc/tempo.yaml:ro", "tempo:/var/tempo"]

  prometheus:
    <<: *hardened
    profiles: [observability]
    image: prom/prometheus:v3.7.3
    volumes:
      - ./deploy/observability/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/observability/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    healthcheck: {<<: *often, test: [CMD, promtool, check, healthy]}

  grafana:
    <<: *hardened
    profiles: [observability]
    image: grafana/grafana:12.3.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana.password
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    secrets: [grafana.password]
    volumes: ["./deploy/observability/grafana:/etc/grafana/provisioning:ro", "grafana:/var/lib/grafana"]
    networks: [inside, outside]
    ports: ["127.0.0.1:3000:3000"]
    healthcheck: {<<: *often, test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:3000/api/health"]}

networks:
  inside: {internal: true}
  outside: {}
  sites: {}

volumes:
  nats: {}
  nats-2: {}
  nats-3: {}
  database: {}
  gateway: {}
  arbiter: {}
  devices: {}
  telemetry: {}
  watchdog: {}
  audit: {}
  console: {}
  aggregator: {}
  state: {}
  tempo: {}
  prometheus: {}
  grafana: {}

secrets:
  ca.pem: {file: ./secrets/ca.pem}
  nats.pem: {file: ./secrets/nats.pem}
  nats-key.pem: {file: ./secrets/nats-key.pem}
  nats-users.conf: {file: ./secrets/nats-users.conf}
  console.pem: {file: ./secrets/console.pem}
  console-key.pem: {file: ./secrets/console-key.pem}
  signing-key.pem: {file: ./secrets/signing-key.pem}
  postgres.password: {file: ./secrets/postgres.password}
  writer.password: {file: ./secrets/writer.password}
  grafana.password: {file: ./secrets/grafana.password}
  nats-tiepoint.password: {file: ./secrets/nats-tiepoint.password}
  nats-gateway.password: {file: ./secrets/nats-gateway.password}
  nats-arbiter.password: {file: ./secrets/nats-arbiter.password}
  nats-devices.password: {file: ./secrets/nats-devices.password}
  nats-telemetry.password: {file: ./secrets/nats-telemetry.password}
  nats-watchdog.password: {file: ./secrets/nats-watchdog.password}
  nats-audit.password: {file: ./secrets/nats-audit.password}
  nats-console.password: {file: ./secrets/nats-console.password}
  nats-aggregator.password: {file: ./secrets/nats-aggregator.password}
