-- The samples' hypertable now holds only what is not packed yet, so its continuous aggregate would lose its source.

DROP FUNCTION IF EXISTS tiepoint.remove_old_samples;

DO $$
DECLARE
    readers text[] := ARRAY(
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM aclexplode((SELECT relacl FROM pg_class WHERE oid = 'tiepoint.power_by_minute'::regclass))
        WHERE privilege_type = 'SELECT');
    reader text;
BEGIN
    IF current_setting('timescaledb.license') = 'apache' THEN
        DROP VIEW tiepoint.power_by_minute;
    ELSE
        -- The minutes of chunks that the retention has dropped exist nowhere else.
        WITH chunk AS MATERIALIZED (
            SELECT range_start, range_end FROM timescaledb_information.chunks
            WHERE hypertable_schema = 'tiepoint' AND hypertable_name = 'samples'
        )
        INSERT INTO tiepoint.minutes
        SELECT minute, min_kw, mean_kw, max_kw, samples, station FROM tiepoint.power_by_minute
        WHERE NOT EXISTS (SELECT FROM chunk WHERE minute >= range_start AND minute < range_end);
        DROP MATERIALIZED VIEW tiepoint.power_by_minute;
    END IF;
    CREATE VIEW tiepoint.power_by_minute AS SELECT * FROM tiepoint.all_minutes;
    FOREACH reader IN ARRAY readers LOOP
        EXECUTE format('GRANT SELECT ON tiepoint.power_by_minute TO %s', reader);
    END LOOP;
END
$$;

-- A chunk whose rows were all packed still has the room of its indexes. Dropping it is not seen by a snapshot as deleting
-- rows is, so it waits until no backup runs. It also gives way to any reader, as the recorder would queue behind it.
CREATE OR REPLACE FUNCTION tiepoint.drop_empty_chunks() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms' AS $$
DECLARE
    chunk text;
    has_rows boolean;
BEGIN
    -- A snapshot of the caller's choosing could show a chunk as empty that is not.
    IF current_setting('transaction_isolation') <> 'read committed' OR NOT pg_try_advisory_xact_lock(1953064305) THEN
        RETURN;
    END IF;
    FOR chunk IN
        SELECT format('%I.%I', chunk_schema, chunk_name) FROM timescaledb_information.chunks
        WHERE hypertable_schema = 'tiepoint' AND hypertable_name = 'samples' AND range_end < now() - INTERVAL '1 day'
    LOOP
        EXECUTE format('SELECT EXISTS (SELECT FROM %s)', chunk) INTO has_rows;
        CONTINUE WHEN has_rows;
        EXECUTE format('LOCK TABLE %s NOWAIT', chunk);
        EXECUTE format('SELECT EXISTS (SELECT FROM %s)', chunk) INTO has_rows;
        CONTINUE WHEN has_rows;
        EXECUTE format('DROP TABLE %s', chunk);
    END LOOP;
EXCEPTION WHEN lock_not_available THEN
    RETURN;
END
$$;
