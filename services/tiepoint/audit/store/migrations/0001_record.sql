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

CREATE TABLE tiepoint.stations (station text PRIMARY KEY);

-- `body` is what was signed; the other columns only index it.
CREATE TABLE tiepoint.checkpoints (
    station text NOT NULL,
    number bigint NOT NULL,
    at timestamptz NOT NULL,
    events bigint NOT NULL,
    samples bigint NOT NULL,
    samples_removed bigint NOT NULL,
    settled boolean NOT NULL,
    body text NOT NULL,
    signature bytea NOT NULL,
    PRIMARY KEY (station, number)
);
CREATE INDEX ON tiepoint.checkpoints (station, events, number);
CREATE INDEX ON tiepoint.checkpoints (station, samples, number);

-- One row, which only the owner may change. NULL keeps samples for ever.
CREATE TABLE tiepoint.retention (keep_samples interval);
INSERT INTO tiepoint.retention VALUES (NULL);

-- Up to where each station's latest checkpoint says that samples may be gone.
CREATE VIEW tiepoint.released AS
SELECT station, coalesce((SELECT samples_removed FROM tiepoint.checkpoints c
                          WHERE c.station = s.station ORDER BY number DESC LIMIT 1), 0) AS n
FROM tiepoint.stations s;

-- The only way in which the writer can remove anything.
CREATE FUNCTION tiepoint.remove_old_samples() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM tiepoint.samples s USING tiepoint.released r
    WHERE s.station = r.station AND s.n <= r.n AND s.at < now() - (SELECT keep_samples FROM tiepoint.retention)
$$;
REVOKE ALL ON FUNCTION tiepoint.remove_old_samples FROM PUBLIC;

CREATE VIEW tiepoint.power_by_minute AS
SELECT station, date_trunc('minute', at) AS minute,
       min(p_kw) AS min_kw, avg(p_kw) AS mean_kw, max(p_kw) AS max_kw, count(p_kw) AS samples
FROM tiepoint.samples WHERE p_kw IS NOT NULL GROUP BY 1, 2;
