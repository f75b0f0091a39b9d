"""The record in PostgreSQL: written once, signed, and read back. It may import `evidence`, and never `judge`."""
