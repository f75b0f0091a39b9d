"""One station's events: posting and following them, taking commands in, and outlasting a bus that is away or forgets.

`bus` moves bytes; here they are events, with an order, a cause and one writer. Start at `station_log`, and then read
`command_intake`. `spool` keeps samples on the replica's disk, and `recall` and `undecided` keep what the log must not
lose. Who holds a station is decided in `replicas`, which hands in the fence. Of the runtime, this imports only `bus`,
`clock` and `observe`.
"""
