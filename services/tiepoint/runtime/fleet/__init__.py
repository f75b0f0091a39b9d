"""What the bus knows of the whole fleet: its settings, tokens, the replicas' heartbeats, and each station's state.

Any process may use these, whether or not it holds a station. Nothing here posts a station's events, which is for
`log`, or decides who serves a station, which is for `replicas`. It may import `log`, `bus` and the modules that wrap
the host.
"""
