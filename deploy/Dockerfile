# One image for every service and for the simulated plant. Build it from the project's root.
FROM python:3.11.14-slim-bookworm AS base

FROM base AS build
WORKDIR /build
COPY requirements.lock ./
RUN pip wheel --quiet --require-hashes --requirement requirements.lock --wheel-dir wheels
COPY pyproject.toml README.md ./
COPY proto proto
COPY services services
# The lock has the development tools too. Only what Tiepoint needs is installed, and only from those wheels.
RUN pip wheel --quiet --no-deps --wheel-dir wheels . \
    && python -m venv /opt/tiepoint \
    && /opt/tiepoint/bin/pip install --quiet --no-index --find-links wheels 'tiepoint[iec61850]'

FROM base
# A new volume gets the owner of the folder that it is first mounted on: see `prepare` in compose.yaml.
RUN useradd --system --uid 10001 --no-create-home --groups dialout tiepoint \
    && install --directory --owner tiepoint --mode 700 /var/lib/tiepoint \
    && for volume in gateway arbiter devices telemetry watchdog audit console aggregator nats nats-2 nats-3; do \
        install --directory --owner tiepoint --mode 700 /var/lib/tiepoint-volumes/$volume; done
COPY --from=build /opt/tiepoint /opt/tiepoint
ENV PATH=/opt/tiepoint/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
CMD ["tiepoint", "--help"]
