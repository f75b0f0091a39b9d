"""The control laws: from a target and one cycle's readings to each unit's set-point. Start with `regulator`.

Everything here is pure. Time is an argument, and nothing that does I/O or reads a clock may be imported.
"""
