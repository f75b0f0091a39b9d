"""Records every event, and judges the record.

`store` keeps it, `evidence` checks and orders it, `judge` says what it shows, and `report` presents that. `examine`
joins them for one audit, and `service` is the process. Only `replay` may import another service: the arbiter's rules.
"""
