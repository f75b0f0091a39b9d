"""Modbus TCP for third parties: `own_map.py` and `bluelog_map.py` say what registers mean, and `server.py` serves them.

The plant's own Modbus devices are not here, but in `tiepoint.devices`. This package imports nothing else of the
console. docs/traders.md is its manual.
"""
