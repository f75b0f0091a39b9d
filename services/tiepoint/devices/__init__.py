"""Owns the field connections: polls the plant, and regulates it to the target at the meter."""
