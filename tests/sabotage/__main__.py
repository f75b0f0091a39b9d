"""Tests the tests: breaks each promise and main rule in turn, and expects a failure. Arguments pick some by name."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.sabotage import BREAKS, ROOT, broken

_TESTS_FAILED = 1


def is_noticed(entry):
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(ROOT / "services" / "tiepoint", Path(copy, "tiepoint"))
        Path(copy, "tiepoint", entry["file"]).write_text(broken(entry))
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-xq", "--tb=no", *(f"tests/{each}" for each in entry["tests"])],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": copy},
            capture_output=True,
            text=True,
        )
    if done.returncode not in (0, _TESTS_FAILED):
        return None
    return next((line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED")), None)


unnoticed = 0
for name, entry in BREAKS.items():
    if any(word in name for word in sys.argv[1:] or [""]):
        unnoticed += not (test := is_noticed(entry))
        print(f"{name}\n    {test or 'NO TEST FAILS'}", flush=True)
sys.exit(bool(unnoticed))
