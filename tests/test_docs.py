"""The manual against the product."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer
from msgspec import inspect

from tests import docs_reference
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.cli.app import app
from tiepoint.simulator.faults import FAULTS
from tiepoint_proto.device_model import DeviceModel
from tiepoint_proto.station import Station

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text() for page in (*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md")))}
MANUAL = "\n".join(text for page, text in PAGES.items() if page not in docs_reference.PAGES)
"""What is written by hand."""
COMMANDS = re.findall(r"^tiepoint ([^>\n]*)", MANUAL.replace("\\\n", ""), re.M)


def test_every_link_leads_to_a_file_and_a_heading_and_the_readme_lists_every_page():
    for page, text in PAGES.items():
        assert page.name == "README.md" or f"({page.relative_to(ROOT)})" in PAGES[ROOT / "README.md"]
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), (page.name, name)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.M)
            anchors = {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}
            assert not anchor or anchor in anchors, (page.name, name, anchor)


def test_every_test_that_the_manual_names_is_there():
    named = re.findall(r"`(?:tests/)?([\w/]+/test_\w+\.py)`", MANUAL)
    assert named
    assert [name for name in named if not (ROOT / "tests" / name).is_file()] == []


@pytest.mark.parametrize("operator", ["hedno", "elering", "loebau", "enel"])
def test_each_clause_names_tests_that_exist_or_says_why_it_is_out_of_scope(operator):
    table = PAGES[ROOT / "docs" / f"{operator}.md"].partition("\n## Clauses\n")[2]
    rows = [line.split(" | ") for line in table.splitlines() if line.startswith("| ")][2:]
    assert len(rows) >= 10
    for clause, _, shown_by in rows:
        named = re.findall(r"`([\w/]+\.py)::(\w+)`", shown_by)
        assert len(named) == shown_by.count("`") / 2 > 0 or shown_by.startswith("Out of scope: "), clause
        for file, test in named:
            assert re.search(rf"^(async )?def {test}\(", (ROOT / "tests" / file).read_text(), re.M), (clause, test)


def test_every_file_that_the_contributors_guide_names_is_there():
    named = re.findall(r"`([\w/.]+(?:\.py|/))`", PAGES[ROOT / "CONTRIBUTING.md"])
    roots = ROOT, ROOT / "services" / "tiepoint", ROOT / "proto"
    assert len(named) > 40
    assert [name for name in named if not any((root / name).exists() for root in roots)] == []


@pytest.mark.parametrize("line", sorted(set(COMMANDS)))
def test_the_command_line_takes_each_command_of_the_manual(line):
    command, words = typer.main.get_command(app), [word for word in shlex.split(line, comments=True) if word != "..."]
    while hasattr(command, "commands"):
        command = command.commands[words.pop(0)]
    assert command.make_context("tiepoint", words).args == []


def keys_of(shape):
    if isinstance(shape, inspect.StructType):
        for each in shape.fields:
            if each.name not in ("profile", "models"):
                yield from (each.encode_name, *keys_of(each.type))
    else:
        inner = (getattr(shape, name, None) for name in ("item_type", "value_type"))
        for each in (*getattr(shape, "types", ()), *filter(None, inner)):
            yield from keys_of(each)


@pytest.mark.parametrize("kind", [Station, DeviceModel, Portfolio])
def test_every_key_of_a_settings_file_is_in_the_manual(kind):
    assert [key for key in keys_of(inspect.type_info(kind)) if not re.search(rf"[`\[.]{key}\b|\b{key} =", MANUAL)] == []


@pytest.mark.parametrize("page", docs_reference.PAGES, ids=lambda page: page.name)
def test_a_reference_is_what_the_types_give(page):
    assert page.read_text() == docs_reference.PAGES[page](), "run `python -m tests.docs_reference`"


def test_every_fault_of_the_simulator_is_in_the_manual():
    assert [name for name in FAULTS if f"| `{name}` |" not in PAGES[ROOT / "docs" / "simulation.md"]] == []


def test_every_dependency_has_its_licence_listed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    names = [
        re.match(r"[\w-]+", each)[0] for each in project["dependencies"] + project["optional-dependencies"]["iec61850"]
    ]
    assert [name for name in names if f"`{name}`" not in PAGES[ROOT / "docs" / "licences.md"]] == []
