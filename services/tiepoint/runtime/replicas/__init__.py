"""Runs a service as one of several processes, its replicas, which share the stations out and stand in for each other.

`leases` has the rules, `replica` applies them every second, `presence` ends the lease of one that has died, and
`station_runner` takes one station over and runs the service's work for it. The heartbeats themselves are in `fleet`, as
others read them too. This may import all the rest of the runtime, and none of that imports it.
"""
