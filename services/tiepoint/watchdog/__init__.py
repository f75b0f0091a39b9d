"""Supervises the operator's link and the stack itself."""
