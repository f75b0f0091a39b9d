"""Says what a record shows. `judge` has the theory of operation.

A new doubt is one more span in `Judge.findings`. A new fault also needs a struct in `audit.findings`, a field in
`Judged` and in `Audit`, and a line in `verdict`.

It may import `evidence` and `findings`, and never the arbiter, the regulator or the store.
"""
