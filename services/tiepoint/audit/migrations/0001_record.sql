-- Each station has two chains: `events` for the ordered log and `samples` for the bulk, so that old samples can go
-- without touching a command. `body` is the event exactly as it was on the bus; the other columns only index it.
-- Every unique index holds `at`, as a hypertable requires.

CREATE TABLE tiepoint.events (
    station text NOT NULL,
    n bigint NOT NULL,
    at timestamptz NOT NULL,
    id text NOT NULL,
    kind text NOT NULL,
    body text NOT NULL,
    hash bytea NOT NULL,
    UNIQUE (station, at, id)
);
CREATE INDEX ON tiepoint.events (station, n);
CREATE INDEX ON tiepoint.events (station, kind, n);

CREATE TABLE tiepoint.samples (
    station text NOT NULL,
    n bigint NOT NULL,
    at timestamptz NOT NULL,
    id text NOT NULL,
    kind text NOT NULL,
    body text NOT NULL,
    hash bytea NOT NULL,
    p_kw double precision,
    UNIQUE (station, at, id)
);
CREATE INDEX ON tiepoint.samples (station, n);

-- How far each stream of the bus is stored. It moves in the same transaction as the rows.
CREATE TABLE tiepoint.positions (
    stream text PRIMARY KEY,
    seq bigint NOT NULL
);

-- Messages on the bus that are not events.
CREATE TABLE tiepoint.set_aside (
    at timestamptz NOT NULL,
    subject text NOT NULL,
    body bytea NOT NULL,
    reason text NOT NULL
);
