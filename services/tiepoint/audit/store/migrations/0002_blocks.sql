-- Samples arrive as rows, and each hour of them is then packed into a block. docs/database.md specifies the format.

-- `layouts`, `fields` and `series` have an entry for each column, and the `kept` arrays one for each other event.
CREATE TABLE tiepoint.blocks (
    station text NOT NULL,
    first_n bigint NOT NULL,
    last_n bigint NOT NULL,
    first_at timestamptz NOT NULL,
    last_at timestamptz NOT NULL,
    hash_before bytea NOT NULL,
    hash_after bytea NOT NULL,
    boots text[] NOT NULL,
    layouts integer[] NOT NULL,
    fields text[] NOT NULL,
    series bytea[] NOT NULL,
    kept_n bigint[] NOT NULL,
    kept text[] NOT NULL,
    seal bytea NOT NULL,
    PRIMARY KEY (station, last_n)
);
CREATE INDEX ON tiepoint.blocks (station, last_at, first_at);

-- The checkpoints between two blocks' ends. They repeat most of each other, so PostgreSQL compresses them well.
CREATE TABLE tiepoint.packed_checkpoints (
    station text NOT NULL,
    first_number bigint NOT NULL,
    last_number bigint NOT NULL,
    bodies text[] NOT NULL,
    signatures bytea[] NOT NULL,
    PRIMARY KEY (station, last_number)
);

-- Of the packed samples, which they outlive. A minute that two blocks share has two rows.
CREATE TABLE tiepoint.minutes (
    minute timestamptz NOT NULL,
    min_kw double precision NOT NULL,
    mean_kw double precision NOT NULL,
    max_kw double precision NOT NULL,
    samples integer NOT NULL,
    station text NOT NULL
);
CREATE INDEX ON tiepoint.minutes (station, minute);

CREATE VIEW tiepoint.all_minutes AS
SELECT station, minute, min(min_kw) AS min_kw, sum(mean_kw * samples) / sum(samples) AS mean_kw,
       max(max_kw) AS max_kw, sum(samples) AS samples
FROM (SELECT station, minute, min_kw, mean_kw, max_kw, samples FROM tiepoint.minutes
      UNION ALL
      SELECT station, date_trunc('minute', at), p_kw, p_kw, p_kw, 1 FROM tiepoint.samples WHERE p_kw IS NOT NULL) AS m
GROUP BY 1, 2;

-- On TimescaleDB it is a continuous aggregate, which timescale_0002_minutes replaces.
DO $$
BEGIN
    IF NOT EXISTS (SELECT FROM tiepoint.migrations WHERE name = 'timescale_0001_hypertables') THEN
        CREATE OR REPLACE VIEW tiepoint.power_by_minute AS SELECT * FROM tiepoint.all_minutes;
    END IF;
END
$$;

-- The numbers of one column.
CREATE FUNCTION tiepoint.unpack(series bytea) RETURNS bigint[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
DECLARE
    bits varbit := ('x' || encode(series, 'hex'))::varbit;
    count integer := substring(bits FROM 1 FOR 32)::bit(32)::integer;
    first bigint := substring(bits FROM 33 FOR 64)::bit(64)::bigint;
    least_step bigint := substring(bits FROM 97 FOR 64)::bit(64)::bigint;
    unit bigint := substring(bits FROM 161 FOR 64)::bit(64)::bigint;
    width integer := get_byte(series, 28);
BEGIN
    IF width = 0 THEN
        RETURN ARRAY(SELECT first + i * least_step FROM generate_series(0, count - 1) AS i);
    END IF;
    RETURN first || ARRAY(
        SELECT (first + sum(least_step + unit * (substring(bits FROM 233 + i * width FOR width)::bit(64)
                                                 >> (64 - width))::bigint) OVER (ROWS UNBOUNDED PRECEDING))::bigint
        FROM generate_series(0, count - 2) AS i);
END
$$;

-- Every reading of a station in a period, packed or not.
CREATE FUNCTION tiepoint.readings(of_station text, since timestamptz, until timestamptz, only_signal text DEFAULT NULL)
RETURNS TABLE (at timestamptz, n bigint, signal text, value double precision)
LANGUAGE sql STABLE AS $$
    WITH block AS (
        SELECT * FROM tiepoint.blocks WHERE station = of_station AND last_at >= since AND first_at < until
    ), col AS MATERIALIZED (
        SELECT last_n, c.* FROM block, unnest(layouts, fields, series) AS c (layout, field, series)
    ), layout AS MATERIALIZED (
        SELECT last_n, layout, tiepoint.unpack(n.series) AS ns, tiepoint.unpack(at.series) AS ats
        FROM col n JOIN col at USING (last_n, layout) WHERE n.field = 'n' AND at.field = 'at'
    ), whole AS (
        SELECT n, body::jsonb FROM tiepoint.samples
        WHERE station = of_station AND at >= since AND at < until AND kind = 'sampled'
        UNION ALL
        SELECT k.n, k.body::jsonb FROM block, unnest(kept_n, kept) AS k (n, body) WHERE k.body LIKE '%"kind":"sampled"%'
    )
    SELECT * FROM (
        SELECT timestamptz 'epoch' + r.at * interval '1 microsecond', r.n, name, r.millionths::float8 / 1000000
        FROM (SELECT *, substring(field FROM '^(?:signals|others) \S+ (.*)') AS name FROM col) AS c
        JOIN layout USING (last_n, layout), unnest(ns, ats, tiepoint.unpack(series)) AS r (n, at, millionths)
        WHERE name = coalesce(only_signal, name)
        UNION ALL
        SELECT (body ->> 'at')::timestamptz, n, r.key, r.value::float8
        FROM whole, jsonb_each_text((body #> '{event,signals}') || coalesce(body #> '{event,others}', '{}')) AS r
        WHERE r.key = coalesce(only_signal, r.key)
    ) AS reading (at, n, signal, value) WHERE reading.at >= since AND reading.at < until
$$;

CREATE FUNCTION tiepoint.microseconds(at text) RETURNS bigint LANGUAGE sql STABLE AS $$
    SELECT (extract(epoch FROM at::timestamptz) * 1000000)::bigint
$$;

-- What a column must hold for these samples.
CREATE FUNCTION tiepoint.column_of(bodies jsonb[], field text) RETURNS numeric[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    path text[] := ARRAY['event', split_part(field, ' ', 1), substring(field FROM '^\S+ \S+ (.*)')];
BEGIN
    RETURN CASE
        WHEN field = 'at' THEN ARRAY(SELECT tiepoint.microseconds(b ->> 'at')::numeric FROM unnest(bodies) AS b)
        WHEN field = 'mono' THEN ARRAY(
            SELECT (b -> 'mono')::numeric * 1000000 - tiepoint.microseconds(b ->> 'at') FROM unnest(bodies) AS b)
        WHEN field = 'station_at' THEN ARRAY(
            SELECT (tiepoint.microseconds(b ->> 'station_at') - tiepoint.microseconds(b ->> 'at'))::numeric
            FROM unnest(bodies) AS b)
        WHEN field LIKE 'id _' THEN ARRAY(
            SELECT ('x' || lpad(substr(b ->> 'id', 1 + 11 * right(field, 1)::int, 11), 16, '0'))::bit(64)::bigint::numeric
            FROM unnest(bodies) AS b)
        ELSE ARRAY(SELECT (b #> path)::numeric * 1000000 FROM unnest(bodies) AS b)
    END;
END
$$;

-- Whether the columns of one layout hold all that its samples say.
CREATE FUNCTION tiepoint.holds(of_station text, boot text, bodies jsonb[], fields text[], series bytea[]) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
DECLARE
    signals text[] := ARRAY(SELECT substring(f FROM '^\S+ \S+ (.*)') FROM unnest(fields) f WHERE f LIKE 'signals %');
    others text[] := ARRAY(SELECT substring(f FROM '^\S+ \S+ (.*)') FROM unnest(fields) f WHERE f LIKE 'others %');
    rest jsonb := jsonb_build_object('v', 1, 'station', of_station, 'boot', boot);
BEGIN
    IF fields[1:7] IS DISTINCT FROM '{n,at,mono,station_at,id 0,id 1,id 2}' OR EXISTS (
        SELECT FROM unnest(bodies) AS b
        WHERE (b - '{at,mono,station_at,id,event}'::text[] = rest AND length(b ->> 'id') = 32
               AND (b -> 'event') - '{signals,others}'::text[] = '{"kind": "sampled"}'
               AND (b #> '{event,signals}') - signals = '{}'
               AND coalesce((b #> '{event,others}') - others, '{}') = '{}') IS NOT TRUE
    ) THEN
        RETURN false;
    END IF;
    FOR i IN 2 .. cardinality(fields) LOOP
        IF (tiepoint.unpack(series[i])::numeric[] = tiepoint.column_of(bodies, fields[i])) IS NOT TRUE THEN
            RETURN false;
        END IF;
    END LOOP;
    RETURN true;
END
$$;

-- Replaces rows by a block. The writer makes the columns, and is not believed: they are compared with the rows first,
-- and whatever they leave out is kept whole. So the writer cannot use this to remove or change a sample.
CREATE FUNCTION tiepoint.pack_samples(
    of_station text, first bigint, last bigint, hash_before bytea,
    boots text[], layouts integer[], fields text[], series bytea[], seal bytea
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    moved tiepoint.samples[];
    layout record;
    positions bigint[];
    bodies jsonb[];
    in_columns bigint[] := '{}';
BEGIN
    WITH gone AS (DELETE FROM tiepoint.samples s WHERE station = of_station AND n BETWEEN first AND last RETURNING s)
    SELECT array_agg(s ORDER BY (s).n) INTO moved FROM gone;
    IF (ARRAY(SELECT n FROM unnest(moved)) = ARRAY(SELECT generate_series(first, last))
        AND sha256(hash_before || convert_to((moved[1]).body, 'UTF8')) = (moved[1]).hash) IS NOT TRUE THEN
        RAISE data_exception USING MESSAGE = 'the block does not fit into the chain';
    END IF;
    FOR layout IN
        SELECT number, array_agg(field ORDER BY i) AS fields, array_agg(packed ORDER BY i) AS series
        FROM unnest(layouts, fields, series) WITH ORDINALITY AS c (number, field, packed, i) GROUP BY 1
    LOOP
        positions := tiepoint.unpack(layout.series[1]);
        bodies := ARRAY(SELECT body::jsonb FROM unnest(positions) WITH ORDINALITY AS p (n, i)
                        LEFT JOIN unnest(moved) AS m USING (n) ORDER BY i);
        IF NOT tiepoint.holds(of_station, boots[layout.number], bodies, layout.fields, layout.series) THEN
            RAISE data_exception USING MESSAGE = 'the block does not hold the samples that it would replace';
        END IF;
        in_columns := in_columns || positions;
    END LOOP;
    INSERT INTO tiepoint.blocks
    SELECT of_station, first, last, min(at), max(at), hash_before, (moved[cardinality(moved)]).hash,
           boots, layouts, fields, series,
           coalesce(array_agg(n ORDER BY n) FILTER (WHERE c.n IS NULL), '{}'),
           coalesce(array_agg(body ORDER BY n) FILTER (WHERE c.n IS NULL), '{}'), seal
    FROM unnest(moved) AS m LEFT JOIN unnest(in_columns) AS c (n) USING (n);
    INSERT INTO tiepoint.minutes
    SELECT date_trunc('minute', at), min(p_kw), avg(p_kw), max(p_kw), count(*), of_station
    FROM unnest(moved) WHERE p_kw IS NOT NULL GROUP BY 1 ORDER BY 1;
END
$$;

-- Never the latest, from which the next one goes on.
CREATE FUNCTION tiepoint.pack_checkpoints(of_station text, first bigint, last bigint) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    WITH gone AS (
        DELETE FROM tiepoint.checkpoints WHERE station = of_station AND number BETWEEN first AND last
        AND number < (SELECT max(number) FROM tiepoint.checkpoints WHERE station = of_station) RETURNING *
    )
    INSERT INTO tiepoint.packed_checkpoints
    SELECT of_station, min(number), max(number), array_agg(body ORDER BY number), array_agg(signature ORDER BY number)
    FROM (SELECT *, number - row_number() OVER (ORDER BY number) AS run FROM gone) AS numbered GROUP BY run
$$;

-- The only way in which the writer can remove anything. It goes by position, so a sample with a wrong time holds up
-- nothing but itself. It only deletes rows, so it waits for no reader, and a backup that is under way keeps them.
DROP FUNCTION tiepoint.remove_old_samples;
CREATE FUNCTION tiepoint.remove_released() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    cutoff timestamptz := now() - (SELECT keep_samples FROM tiepoint.retention);
    each record;
BEGIN
    FOR each IN SELECT * FROM tiepoint.released WHERE n > 0 AND cutoff IS NOT NULL LOOP
        DELETE FROM tiepoint.blocks WHERE station = each.station AND last_n <= each.n AND last_at < cutoff;
        WITH gone AS (
            DELETE FROM tiepoint.samples WHERE station = each.station AND n <= each.n AND at < cutoff RETURNING at, p_kw
        )
        INSERT INTO tiepoint.minutes
        SELECT date_trunc('minute', at), min(p_kw), avg(p_kw), max(p_kw), count(*), each.station
        FROM gone WHERE p_kw IS NOT NULL GROUP BY 1;
    END LOOP;
END
$$;

-- Only TimescaleDB has chunks.
CREATE FUNCTION tiepoint.drop_empty_chunks() RETURNS void LANGUAGE sql AS 'SELECT';

REVOKE ALL ON FUNCTION tiepoint.pack_samples, tiepoint.pack_checkpoints, tiepoint.remove_released,
    tiepoint.drop_empty_chunks FROM PUBLIC;

-- Rows come and go each hour, and their room is only used again after a vacuum.
ALTER TABLE tiepoint.checkpoints SET (autovacuum_vacuum_scale_factor = 0.01);

-- A role that could append before can pack too.
DO $$
DECLARE
    writer text;
BEGIN
    FOR writer IN SELECT grantee::regrole FROM aclexplode((SELECT relacl FROM pg_class WHERE oid = 'tiepoint.samples'::regclass))
                  WHERE privilege_type = 'INSERT' AND grantee <> 0 LOOP
        EXECUTE format('GRANT SELECT ON ALL TABLES IN SCHEMA tiepoint TO %1$s; GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA tiepoint TO %1$s', writer);
    END LOOP;
END
$$;
