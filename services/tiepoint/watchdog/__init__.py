"""Supervises the grid operator's link and the services, and runs the station's own rules and standing limits.

    service.py      the I/O: a task each for the link, the rules and the services' health
    automation.py   which of the station's own limits are to stand. Pure
    router_reset.py when the router is reset. Pure

It only asks, on the bus: the arbiter decides the target, and the devices service moves the relay. It may import
`tiepoint.runtime` and `tiepoint_proto`, and no other service.
"""
