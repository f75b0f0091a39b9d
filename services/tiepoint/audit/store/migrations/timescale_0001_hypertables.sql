DROP VIEW tiepoint.power_by_minute;

SELECT create_hypertable('tiepoint.events', 'at', chunk_time_interval => INTERVAL '30 days',
                         create_default_indexes => false, migrate_data => true);
SELECT create_hypertable('tiepoint.samples', 'at', chunk_time_interval => INTERVAL '1 day',
                         create_default_indexes => false, migrate_data => true);

-- Whole chunks go, and none that holds a sample which no checkpoint has released.
CREATE OR REPLACE FUNCTION tiepoint.remove_old_samples() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, public, pg_temp AS $$
DECLARE
    cutoff timestamptz := now() - (SELECT keep_samples FROM tiepoint.retention);
BEGIN
    IF cutoff IS NOT NULL THEN
        SELECT least(cutoff, min(s.at)) INTO cutoff
        FROM tiepoint.samples s JOIN tiepoint.released r USING (station) WHERE s.at < cutoff AND s.n > r.n;
        PERFORM drop_chunks('tiepoint.samples', older_than => cutoff);
    END IF;
END
$$;

-- The Apache-licensed edition has neither compression nor continuous aggregates.
DO $$
DECLARE
    minutes text := 'SELECT station, time_bucket(INTERVAL ''1 minute'', at) AS minute, min(p_kw) AS min_kw,
                            avg(p_kw) AS mean_kw, max(p_kw) AS max_kw, count(p_kw) AS samples
                     FROM tiepoint.samples WHERE p_kw IS NOT NULL GROUP BY 1, 2';
BEGIN
    IF current_setting('timescaledb.license') = 'apache' THEN
        EXECUTE 'CREATE VIEW tiepoint.power_by_minute AS ' || minutes;
        RETURN;
    END IF;
    ALTER TABLE tiepoint.samples SET (timescaledb.compress, timescaledb.compress_segmentby = 'station',
                                      timescaledb.compress_orderby = 'n, at, id');
    PERFORM add_compression_policy('tiepoint.samples', INTERVAL '7 days');
    EXECUTE 'CREATE MATERIALIZED VIEW tiepoint.power_by_minute
             WITH (timescaledb.continuous, timescaledb.materialized_only = false) AS ' || minutes || ' WITH NO DATA';
    -- The window is shorter than the shortest retention, so the minutes outlive their samples.
    PERFORM add_continuous_aggregate_policy('tiepoint.power_by_minute', start_offset => INTERVAL '21 days',
                                            end_offset => INTERVAL '2 minutes', schedule_interval => INTERVAL '5 minutes');
END
$$;
