"""`make fuzz`: each target under atheris. `python -m tests.fuzz SECONDS [TARGET]` chooses how long, and which."""

import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["tiepoint", "tiepoint_proto"], enable_loader_override=False):
    from tests.fuzz import mms_targets, targets

SEEDS = targets.SEEDS | mms_targets.SEEDS
seconds, *name = sys.argv[1:]
if not name:
    sys.exit(
        max(
            subprocess.run([sys.executable, "-m", __package__, seconds, each.__name__]).returncode != 0
            for each in SEEDS
        )
    )
(target,) = (each for each in SEEDS if [each.__name__] == name)
corpus = Path(tempfile.gettempdir(), f"tiepoint-fuzz-{target.__name__}")
corpus.mkdir(exist_ok=True)
for number, seed in enumerate(SEEDS[target]):
    (corpus / f"seed-{number}").write_bytes(seed)
options = (
    f"-max_total_time={seconds}",
    "-timeout=10",
    "-verbosity=0",
    "-print_final_stats=1",
    f"-artifact_prefix={corpus}/",
)
atheris.Setup([sys.argv[0], str(corpus), *options], target)
atheris.Fuzz()
