"""Speaks the operator's protocol: wire to typed commands and back, through the point list."""
