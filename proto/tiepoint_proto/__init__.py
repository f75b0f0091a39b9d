"""The contract between Tiepoint's services. It imports nothing of `tiepoint`, and touches no network.

- What is said: `vocabulary`, `events`, `questions`, `subjects`, `market` and `plans`.
- What is set: `station`, `profile` and `device_model`, made of `values` and `calendar_values`.
- What follows from those: `state`, `standing_limits` and `wording`.
- What people write is read by `station_file` and `files`. None of the above may import these two.

Two folders are data, and need no code: `profiles/` has the grid codes, and `devices/` a TOML file per device model.
Of the Python names, `events.decode`, `station_file.load_stations` and `errors.BadInputError` are public.
"""
