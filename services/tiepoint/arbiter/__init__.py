"""Folds every party's commands into one target per station, and says who set it and whom it beat.

`rules` decides who prevails. It is pure, imports only `tiepoint_proto`, and is what the audit replays. `service` feeds
it from the log and stores its decisions, and `mending` restores a log that has lost its end; these two import `runtime`
too. Nothing here knows a measurement or a device: reaching the target is for `devices`.
"""
