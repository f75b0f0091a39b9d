"""Says what a record shows. `judge` has the theory of operation.

A new kind of finding needs a watch here that `judge` feeds, a struct in `audit.findings`, and a line in `verdict` that
makes it a fault or a doubt. It may import `evidence` and `findings`, and never the arbiter, the regulator or the store.
"""
