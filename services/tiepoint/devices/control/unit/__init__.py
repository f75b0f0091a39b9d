"""How one inverter or battery answers what it is told, identified from its own readings. Start with `inverter`."""
