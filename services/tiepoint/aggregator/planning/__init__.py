"""Decides what to offer and what each resource does, in steps of 15 minutes. It sends nothing to a station.

`run` joins the stages: `outlook` gathers the inputs, `planner` states the problem, `programme` solves it, and
`checker` verifies the result. `manual` reads a person's plan instead, and `drawing` shows either.
Of the aggregator, it may import `forecasting`, `dispatch`, `portfolio` and `series`.
"""
