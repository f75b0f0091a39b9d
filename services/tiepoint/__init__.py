"""Tiepoint sits at a power plant's grid connection, and holds the plant to what the grid operator commands.

Each row may import only the rows below it, and the packages of one row do not import each other.

| Packages                  | What they are                                                                         |
| ------------------------- | ------------------------------------------------------------------------------------- |
| `cli`                     | The `tiepoint` command: it parses, calls and prints.                                  |
| `commissioning`           | A rehearsal of the grid operator's acceptance test.                                   |
| `simulator`               | Simulated plants, the demo, and generated scenarios.                                  |
| `stack`, `masters`        | What `tiepoint up` starts; the grid operator's side of each protocol.                 |
| the services              | `gateway`, `arbiter`, `devices`, `telemetry`, `watchdog`, `audit`, `console` and      |
|                           | `aggregator`. They meet only on the bus.                                              |
| `runtime`                 | What every service runs on.                                                           |
| `tiepoint_proto`          | The contract, in a package of its own: events, subjects, station files and profiles.  |

There are two exceptions: the audit's replay imports the arbiter's rules, and the aggregator's backtest imports the
control laws of `devices`.
"""
