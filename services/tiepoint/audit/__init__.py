"""Records every event, and judges the record.

`store` keeps it, `evidence` checks and orders it, `judge` says what it shows, and `report` presents that. `examine`
joins them for one audit, `all_stations` for a fleet, and `export` for an evidence file. `history` and `comparison` read
the record back without a verdict, and `service` is the process.

It may import `tiepoint.runtime` and `tiepoint_proto`. Only `replay` may import another service: the arbiter's rules.
"""
