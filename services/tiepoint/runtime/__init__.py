"""What every service stands on: the bus, clocks, heartbeats, and the processes of `tiepoint up`."""
