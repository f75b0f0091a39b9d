import json
import os
import select
import signal
import subprocess

import pytest

from tests.stations import TOKEN
from tests.system.stack import TIEPOINT, tiepoint
from tiepoint.simulator.demo.station import station_text


def test_check_passes_a_good_file_and_names_the_key_of_a_bad_one(tmp_path):
    file = tmp_path / "plant.toml"
    file.write_text(station_text(TOKEN))
    assert tiepoint("check", tmp_path).stdout.startswith("demo: in order")
    file.write_text(station_text(TOKEN).replace("common_address", "comon_address"))
    done = tiepoint("check", file)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"tiepoint: {file}: operator: unknown key 'comon_address'; did you mean common_address?\n"


def test_a_signal_in_the_middle_of_a_long_output_cuts_nothing_off():
    command = [TIEPOINT, "points", "--profile", "hedno", "--json"]
    unbuffered = os.environ | {"PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, pipesize=4096, env=unbuffered) as process:
        assert select.select([process.stdout], [], [], 60)[0]
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        process.send_signal(signal.SIGCONT)
        assert len(json.load(process.stdout)) == 60


def test_points_lists_a_profile_or_a_station_with_its_overrides(tmp_path):
    listed = json.loads(tiepoint("points", "--profile", "hedno", "--json").stdout)
    assert (len(listed), listed[0]["ioa"], listed[0]["type"]) == (60, 100, "M_DP_NA_1")
    (tmp_path / "plant.toml").write_text(station_text(TOKEN) + '[points.501]\nioa = 7001\nname = "[bold]P"')
    assert tiepoint("points", tmp_path / "plant.toml").stdout.splitlines()[-1].split()[:3] == [
        "7001",
        "M_ME_NB_1",
        "[bold]P",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "missing.toml"], "missing.toml: cannot be read"),
        (["points"], "either a station file or --profile"),
        (["status", "--data", "."], "is not the data folder"),
        (["run", "gatway", "--stations", "."], "did you mean gateway?"),
        (["demo", "--profile", "x"], "unknown profile"),
    ],
)
def test_bad_input_gets_exit_2_and_no_traceback(tmp_path, arguments, message):
    done = tiepoint(*arguments, cwd=tmp_path)
    assert (done.returncode, message in done.stderr, "Traceback" in done.stderr) == (2, True, False)
