"""The simulated plant as it is seen on the wire: each device's registers and quirks, and the servers in front of them.

How the plant responds is not here, but in `physics`. This may import that, `runtime`, `tiepoint_proto`, and the
register encoding and SunSpec tables of `tiepoint.devices.drivers`.
"""
