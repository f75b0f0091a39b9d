"""Owns the field connections: polls the plant, and regulates it to the target at the meter.

`service` runs the cycle. It reads the plant through `equipment`, which speaks to it through `drivers`, and asks
`control` what to write. `control` and `equipment` do not know each other: they meet in `process_image`.
"""
