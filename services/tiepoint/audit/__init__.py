"""Records every event exactly once, chains it, replays it and judges it."""
