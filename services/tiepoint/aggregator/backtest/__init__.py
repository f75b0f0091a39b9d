"""A portfolio without plants: the reference example, its demo, and the backtest."""
