"""What every service runs on. It holds no grid rule, and imports nothing of Tiepoint's but `tiepoint_proto`.

| Package    | Deals in           | Answers                                                            |
| ---------- | ------------------ | ------------------------------------------------------------------ |
| `bus`      | messages, as bytes | How is something stored in NATS, and read back, through an outage? |
| `log`      | a station's events | How does a service record what it does, and get its state back?    |
| `fleet`    | all stations       | Which stations, tokens and replicas are there, and how are they?   |
| `replicas` | one process        | Which stations does it serve now, and may it still act for them?   |

Each of these may import only those after it: `replicas`, `service` (what a service is), `fleet`, `log`, `bus`. The
other modules wrap the host, and import none of them: `clock`, `observe` and `otlp` (traces and metrics), `sockets`,
`urls`, `private_files`, `children` (child processes) and `flag` (a cheap wait).
"""
