"""What the bus knows of the whole fleet: its settings, tokens, the replicas' heartbeats, and each station's state.

Any process may use these, whether or not it holds a station. So may an administrator's tool, which finds here how to
apply or roll back settings, make tokens, and clear an outside limit. Who serves a station is decided in `replicas`.
It may import `log`, `bus` and the modules that wrap the host.
"""
