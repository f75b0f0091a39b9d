import contextlib
import itertools
import os
import shutil

import pytest

from tiepoint.runtime.replicas.saved_state import own_folder
from tiepoint.stack.shared_state import hand_out

STORED = {"devices-1/spool-1.sqlite": "a", "devices-2/notes/plant": "b", "gateway-1/replica-1.json": "c"}
HANDED_OUT = {f"{name.partition('-')[0]}/{name}": text for name, text in STORED.items()}


def old_deployment(folder, **more):
    shared, volumes = folder / "shared", folder / "volumes"
    for name, text in (STORED | more).items():
        (shared / name).parent.mkdir(parents=True, exist_ok=True)
        (shared / name).write_text(text)
    for service in ("devices", "gateway", "audit"):
        (volumes / service).mkdir(parents=True)
    return shared, volumes


def files_in(folder):
    files = (each for each in folder.rglob("*") if each.is_file() and each.name != "lock")
    return {str(each.relative_to(folder)): each.read_text() for each in files}


def test_each_replicas_folder_goes_to_its_service_and_what_else_was_stored_stays(tmp_path):
    others = {"devices-notes/mine.txt": "d", "evidence.gz": "e"}
    shared, volumes = old_deployment(tmp_path, **others)
    assert len(list(hand_out(shared, volumes))) == 3
    assert (files_in(volumes), files_in(shared)) == (HANDED_OUT, others)
    assert list(hand_out(shared, volumes)) == []


def test_a_folder_in_use_waits_and_one_that_is_there_already_is_kept(tmp_path):
    shared, volumes = old_deployment(tmp_path)
    with own_folder(shared, "gateway"):
        assert "gateway-1 is still in use" in list(hand_out(shared, volumes))[-1]
    with own_folder(volumes / "gateway", "gateway") as new:
        (new / "replica-1.json").write_text("new")
    list(hand_out(shared, volumes))
    assert files_in(volumes / "gateway") == {"gateway-1/replica-1.json": "new", "gateway-2/replica-1.json": "c"}


class PowerCut(BaseException):
    pass


def test_a_power_cut_at_any_step_loses_and_repeats_nothing(tmp_path):
    for last_step in itertools.count():
        shared, volumes = old_deployment(tmp_path / str(last_step))
        steps, was_cut = itertools.count(), True

        def cutting(real, steps=steps, last_step=last_step):
            def step(*arguments, **options):
                if next(steps) == last_step:
                    raise PowerCut
                return real(*arguments, **options)

            return step

        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(PowerCut):
            for module, name in ((os, "rename"), (os, "fsync"), (os, "unlink"), (shutil, "copyfile")):
                patch.setattr(module, name, cutting(getattr(module, name)))
            list(hand_out(shared, volumes))
            was_cut = False
        list(hand_out(shared, volumes))
        assert (files_in(volumes), list(shared.iterdir())) == (HANDED_OUT, [])
        if not was_cut:
            break
    assert last_step > 20
