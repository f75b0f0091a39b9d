"""Rehearses a grid operator's acceptance test, as its master, against a real or a simulated station.

`procedure` reads the steps, `rehearsal` walks through them, `actions` and `checks` carry them out, and `protocol`
prints the record, with each step's `chart`, the `invalid_points` and the devices' `nameplates`.
The steps themselves are data, in `tiepoint_proto/profiles/steps/`.

It may import `masters`, `simulator`, `stack`, the audit's page templates, the Modbus drivers, `runtime` and
`tiepoint_proto`. It judges a station only by what a master and an engineer can see, so it imports none
of the station's rules.
"""
