"""Holds the public surface of each release against today's. docs/compatibility.md names that surface.

`surface.py` describes the code as a list of facts, and `facts.py` says which differences between two lists are breaks.
Each `*.txt` here is that list as a release gave it. Never edit one: if the test fails, mend the code.
A new release adds its own:

    python -m tests.compatibility > tests/compatibility/COMMIT.txt

A station file or profile also has keys that no struct declares, such as `units` and `extends`. `files/` uses those.

These parts of the surface are NOT held here:

- JSON that is built as a dict and needs a server or a plant: `history`, `replicas`, `commission`, `replay --power`,
  `clear-outside-limit`, the webhook's body, the body of a refusal, and the body of the audit's route but for what
  `audit --json` gives too. Of `replay --what-if`, the items of `commands` and `breaches`.
- Whether a command still prints the struct that `internals.py` names for it.
- Checks that are code and not types, such as "give either kw or percent".
- Exit codes, variables that belong to no flag, the columns of CSV input, the traders' registers, the labels of metrics,
  the keys of JSON logs, and the view `tiepoint.power_by_minute`.
"""
