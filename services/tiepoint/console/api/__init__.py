"""The HTTP interface under /api/v1. docs/api.md is its manual.

Each module has the `router` of one group of routes, apart from `guard` and `paging`, which they share. A new router is
listed in the console's `app.py`, and every route needs a `right`. A route's docstring is published in openapi.json.

A route checks its request and passes it on: to `holders` or `sites` for a state, to `routing` for a command, or to
another service over the bus. It may import the rest of the console, but not `app` or `service`.
"""
