"""Holds the record against the grid code. It shares no code with the arbiter or the regulator, which it judges."""
