"""Turns samples and decisions into what the operator is told."""
