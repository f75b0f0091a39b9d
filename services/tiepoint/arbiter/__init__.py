"""Folds commands into one target per station, with the reason."""
