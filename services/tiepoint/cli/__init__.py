"""The `tiepoint` command. It parses, calls and prints: logic that a second caller would want belongs in another room.

`app` puts the subcommands together. No subcommand's module imports another's. What they share is in `options`,
`parsing`, `connections` (to the bus and the record), `event_loop` and `output`; `verdicts` prints an audit.
It may import every other room, and none imports it. A subcommand imports what is slow to load only when it runs.
"""
