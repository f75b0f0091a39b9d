"""The station as an IEC 61850 server. Only `mms` and `goose` know open61850."""
