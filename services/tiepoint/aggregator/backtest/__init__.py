"""Replays recorded weather and prices on simulated time, to compare what each way of planning would have earned.

`run` drives the real planner and dispatcher, `ideal_plants` stands in for the stations, and `earnings` settles.
It may import `planning`, all that `planning` may, and the stations' own rules in `tiepoint.devices.control`.
"""
