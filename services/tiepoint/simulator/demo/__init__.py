"""What `tiepoint demo` shows: the whole stack and a simulated plant, taken through a few scenes and then audited.

`station` is the demo of one station, and `portfolio` that of the aggregator, on the files of `reference_portfolio`.
It may import the simulated site, `stack`, `masters`, the audit and the aggregator. No physics belongs here.
"""
