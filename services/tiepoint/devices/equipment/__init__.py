"""One inverter, battery, meter, load or relay: its state, and a thin task that reads and writes it.

It may import `drivers`, and knows nothing of `control`.
"""
