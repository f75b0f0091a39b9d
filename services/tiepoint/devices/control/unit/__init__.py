"""How one inverter or battery answers what it is told, identified from its own readings. Start with `inverter`.

It knows nothing of the other units or the meter. Of the rest of `control` it imports only `filters`.
"""
