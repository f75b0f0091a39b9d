"""Forecasts of wind and PV output. It knows no price and no plan.

`quantiles` reads, writes and samples them, and `forecaster` learns them from a plant's history.
Of the aggregator, it may import `portfolio` and `series`.
"""
