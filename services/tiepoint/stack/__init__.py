"""A deployment as a whole: its data folder, its embedded servers, its processes, its credentials and its backups.

Nothing here knows a grid rule, and no service needs any of it. It may import the audit (to set up, complete and back up
the record), `runtime` and the contract. The other services it only starts, as processes.
"""
