"""Rehearses a grid operator's acceptance test, as its master, against any station."""
