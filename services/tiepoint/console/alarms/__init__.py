"""Alarms: `rules.py` says what is one and how it is raised and cleared, and `webhook.py` posts each change to a URL.

To add an alarm:

1. In `conditions` in `rules.py`, yield a `Condition(id, priority, text, delay_s)` for as long as the fault lasts.
   The id is stored, so choose one that can stay. Raising, clearing, acknowledging, the page and the webhook follow.
2. `conditions` sees only the station's settings and its `State`. If what you need is not there, fold it in from its
   event in `tiepoint_proto.state`, and list that event in `_KINDS` in `runtime.fleet.live_states`, or the console never
   hears it. For something that happens once, as a failed trip does, add it to `State.mishaps` and skip step 1: each
   mishap is a high alarm for a minute.
3. Add a case to tests/console/alarms/test_alarms.py, and the alarm to the table in docs/console.md.

Of the console, this package may import only `views`. `rules.py` does no I/O.
"""
