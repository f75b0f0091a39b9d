"""Carries a plan out: which resource holds which reserve at this moment. Nothing is optimised here.

`views` says what the stations report, `merit_order` shares the duties out, and `standing_command` sends them.
Only the last does I/O. Of the aggregator, it may import `portfolio` and `series`.
"""
