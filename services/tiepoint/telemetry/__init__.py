"""Turns samples and decisions into what the grid operator is told, and decides when.

    service.py        the I/O: follows the bus, and posts the reports
    settling.py       times how the meter follows a decision
    completion.py     when a command of the grid operator has been carried out, or has failed. Pure
    rules.py          when a value is sent: deadbands, the cycle, receipts. Pure
    point_values.py   the value of each monitored point. Pure
    functions.py      the points that come from the arbiter's decision. Pure

Values are in Tiepoint's own units here: signs, scales and the protocol are the gateway's. It may import
`tiepoint.runtime` and `tiepoint_proto`, and no other service.
"""
