SELECT create_hypertable('tiepoint.events', 'at', chunk_time_interval => INTERVAL '30 days',
                         create_default_indexes => false, migrate_data => true);
SELECT create_hypertable('tiepoint.samples', 'at', chunk_time_interval => INTERVAL '1 day',
                         create_default_indexes => false, migrate_data => true);
