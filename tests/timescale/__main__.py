"""Runs the record's tests on a real TimescaleDB, which is compiled to WebAssembly and takes one connection."""

import os
import subprocess
import sys
from pathlib import Path

from tiepoint.runtime.sockets import free_port

TESTS = [f"tests/audit/test_{name}.py" for name in ("recorder", "stored", "timescale", "whole_stack")]
TESTS += [
    f"tests/audit/test_packing.py::test_{name}"
    for name in (
        "the_retention_removes_old_blocks_and_their_minutes_stay",
        "one_sample_dated_2000_halts_no_retention_and_widens_no_audit",
    )
]

port = free_port()
with subprocess.Popen(["node", Path(__file__).with_name("serve.mjs"), str(port)], stdout=subprocess.PIPE) as server:
    try:
        if server.stdout.readline().strip() != b"listening":
            sys.exit("TimescaleDB did not start")
        # PGlite's fixed login, on a database that lives in memory for this run.
        url = f"postgresql://postgres:postgres@127.0.0.1:{port}/postgres?sslmode=disable"
        command = [sys.executable, "-m", "pytest", *(sys.argv[1:] or TESTS)]
        status = subprocess.run(command, env=os.environ | {"TIEPOINT_TEST_DB": url}).returncode
    finally:
        server.terminate()
sys.exit(status)
