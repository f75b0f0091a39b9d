"""Generated scenarios for a whole station, from the master's frames to the verdict. See docs/scenarios.md."""
