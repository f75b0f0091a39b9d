"""Generated scenarios: the real arbiter and devices service, on simulated time, in worlds drawn from a seed.

`world` says what happens, `generator` draws that from a seed, `run` acts it out, and `oracle` judges the outcome by the
physics alone. Only three edges are replaced: the clock (`virtual_time`), the sockets (`memory_modbus`) and the NATS
server (`memory_bus`). docs/scenarios.md describes the invariants.

It may import the rest of the simulator and the services. The oracle, with `truth` and `timeline`, imports no service.
"""
