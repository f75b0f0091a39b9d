"""Simulated plants, for the demo, for commissioning and for tests. No service imports this.

`physics` is a plant as equations, under the weather of `skies`. `devices` shows it as registers, `site` builds both
from a station file, and `faults` makes them misbehave. `demo` and `scenarios` run Tiepoint against such a site.

It may import everything but `commissioning` and `cli`. The grid operator's side is in `tiepoint.masters`.
"""
