"""Generated scenarios for the grid codes' functions, each on PV, wind, fuel and storage.

`plant` says what a world is, `functions` scripts each function with what it calls for, `generator` draws a world, `run`
acts it out, and `oracle` judges it. It may import what the other scenarios do.
"""
