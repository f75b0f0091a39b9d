"""The HTTP interface for third parties and people."""
