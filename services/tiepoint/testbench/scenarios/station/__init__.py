"""Generated scenarios for a whole station, from the master's frames to the verdict. docs/scenarios.md describes them."""
