"""The HTTP interface under /api/v1. docs/api.md is its manual.

Each module has the `router` of one group of routes, apart from `guard` and `paging`, which they share. A new router is
listed in the console's `app.py`, and every route needs a `right`. A route's docstring is published in openapi.json.

A route checks its request and passes it on: it reads the live state, or goes through `routing`, or asks another
service over the bus. It may import the console's `routing`, `views`, `grants` and `rates`, but not `app` or `service`.
"""
