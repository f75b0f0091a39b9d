"""Generated scenarios for a whole station, from the master's frames to the verdict. See docs/scenarios.md.

It has the same parts as the package above, whose edges it imports, and adds a master, third parties and the recorder.
"""
