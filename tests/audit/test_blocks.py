"""Packing loses nothing, and an audit of blocks finds what an audit of the rows does."""

import random
from hashlib import sha256

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.audit.story import KEY, START, Story, a_good_day
from tiepoint.audit.evidence import block, series
from tiepoint.audit.evidence.chain import genesis
from tiepoint.audit.evidence.checkpoints import Key
from tiepoint.audit.evidence.runs import Run
from tiepoint.audit.examine import examine
from tiepoint.audit.judge.judge import Judge
from tiepoint.audit.judge.reactive import kvar_due
from tiepoint_proto import events
from tiepoint_proto.events import Lane
from tiepoint_proto.vocabulary import LINE_VOLTAGES, Control, Signal

seeded = settings(derandomize=True, deadline=None, max_examples=150)
numbers = st.integers(-series.LARGEST + 1, series.LARGEST - 1)
readings = st.one_of(st.floats(allow_nan=False, allow_infinity=False), st.integers(), st.sampled_from([-0.0, 0.1, 7]))


def blocks_of(story, size, change=lambda packed: packed):
    """From here on the story gives its samples in sealed blocks, each after `change`."""

    async def rows(lane):
        chain, before = story.chains[lane], genesis(story.station.id, lane).hash
        for first in range(0, len(chain), size):
            part = chain[first : first + size]
            yield part if lane is Lane.LOG else change(block.pack(story.station.id, before, part).sealed_by(KEY))
            before = part[-1][2]

    story.rows = rows


def packed(story):
    return block.pack("demo", genesis("demo", Lane.SAMPLES).hash, story.chains[Lane.SAMPLES])


@seeded
@given(st.lists(numbers, min_size=1, max_size=40))
def test_any_column_comes_back(column):
    assert series.unpack(series.pack(column)).tolist() == column


def test_a_column_takes_the_bits_that_its_steps_need():
    empty = len(series.pack([5]))
    assert len(series.pack(range(0, 7_000_000, 7000))) == empty
    assert len(series.pack([50_010_000 + 10_000 * (n % 2) for n in range(801)])) == empty + 100


@seeded
@given(st.lists(st.tuples(readings, st.dictionaries(st.text(max_size=5), readings, max_size=2)), min_size=1))
def test_any_samples_come_back_byte_for_byte(samples):
    story = Story()
    for p_kw, others in samples:
        story.wait(0.5)
        story.post(events.Sampled({Signal.ACTIVE_POWER: p_kw}, others))
    assert packed(story).rows() == story.chains[Lane.SAMPLES]


def test_ordinary_samples_go_into_columns_and_all_else_is_kept():
    story = Story()
    for p_kw in (1234.5678, -0.0, 7, 0.1 + 0.2, 1e300):
        story.meter(p_kw, 1)
    story.post(events.MeasurementsReported({"active_power": 1.0}, "cycle"))
    story.post(events.Sampled({Signal.ACTIVE_POWER: 1.0}), cause="a cause")
    story.reboot(10)
    story.meter(1234.5678, 1)
    found = packed(story)
    assert (found.kept_n, found.boots, found.rows()) == (
        [4, 5, 6, 7],
        [*["first"] * 3, "first+"],
        story.chains[Lane.SAMPLES],
    )
    runs = [envelope for part in found.parts() if isinstance(part, Run) for envelope in part.envelopes()]
    assert runs == [events.decode(body) for n, body, _ in story.chains[Lane.SAMPLES] if n not in found.kept_n]


def test_the_random_ids_of_an_earlier_release_go_into_columns_too():
    story, rows, digest = Story(), [], b""
    story.meter(1800.0, 50)
    for n, body, _ in story.chains[Lane.SAMPLES]:
        old = events.encode(replace(events.decode(body), id=sha256(body).hexdigest()[:32]))
        rows.append((n, old, digest := sha256(digest + old).digest()))
    found = block.pack("demo", b"", rows)
    assert (found.kept, len(found.boots), found.rows()) == ([], 1, rows)


def a_drawn_story(chance):
    """Long quiet stretches, with everything between them that ends one."""
    story, weather = Story(), {"available_power": 1900.0} if chance.random() < 0.5 else {}

    def stretch(seconds=200, over_kw=-5, **signals):
        sky_kw, noise_kw = chance.uniform(300, 1990), chance.choice((0, 0, 3))
        most_kw = (story.arbiter.target.limit_kw or 2000) + over_kw
        signals = {"breaker_closed": 1.0, "gross_power": round(min(sky_kw, most_kw), 1), **weather, **signals}
        story.meter(lambda _: round(min(sky_kw, most_kw) + chance.gauss(0, noise_kw), 2), seconds, **signals)

    def step_the_clock():
        story.wall += (START - START.replace(second=0, minute=0, hour=9)) / chance.choice((-900, 600))

    happenings = [
        lambda: story.limit(chance.choice((None, 400, 900, 1500))),
        lambda: story.limit(chance.choice((None, 400, 700)), "trader"),
        lambda: story.command(Control.LFSM_O_ON, chance.choice((0, 1))),
        lambda: stretch(chance.choice((1, 2, 30)), over_kw=chance.choice((12, 300))),
        lambda: stretch(3, active_power=None),
        lambda: stretch(40, breaker_closed=0.0),
        lambda: story.wait(chance.choice((3, 6, 40))),
        lambda: story.reboot(30),
        lambda: story.distrusted_meter(5),
        lambda: story.post(events.LinkChanged(chance.random() < 0.5, "drawn")),
        lambda: story.post(events.MeasurementsReported({"active_power": 1.0}, "cycle")),
        step_the_clock,
    ]
    for happening in chance.choices(happenings, k=10):
        stretch(chance.randint(1, 300), frequency=50.0)
        happening()
    stretch()
    return story


@pytest.mark.parametrize("seed", range(25))
async def test_an_audit_of_blocks_finds_exactly_what_one_of_rows_does(seed):
    chance = random.Random(seed)
    story = a_drawn_story(chance)
    start, end = sorted(START + (story.wall - START) * chance.random() for _ in range(2))
    period = chance.choice(({}, {}, {"start": start}, {"end": end}, {"start": start, "end": end}))
    of_rows = await examine(story.reading(**period))
    blocks_of(story, chance.choice((300, 5000)))
    of_blocks = await examine(story.reading(**period))
    of_blocks.audit.chain.checkpoints -= 1  # Each reading signs one more.
    assert of_blocks.audit == of_rows.audit
    assert of_blocks.trace.buckets == of_rows.trace.buckets


FUNCTIONS = {
    "Q": ("hedno", {Control.Q_KVAR: -300, Control.Q_ON: 1, Control.REACTIVE_MODE: 1}),
    "cos phi": ("hedno", {Control.COS_PHI: -0.9, Control.REACTIVE_MODE: 2}),
    "Q(U)": ("hedno", {Control.Q_OF_U_ON: 1, Control.REACTIVE_MODE: 4}),
    "the standard curve": ("loebau", {}),
    "a voltage": ("loebau", {Control.U_KV: 113, Control.U_ON: 1}),
    "the droops": ("hedno", {Control.LFSM_O_ON: 1, Control.LFSM_U_ON: 1}),
}


@pytest.mark.parametrize("is_missing", [False, True])
@pytest.mark.parametrize("name", FUNCTIONS)
async def test_the_screens_of_q_and_the_frequency_pass_over_most_and_hide_nothing(name, is_missing, read_singly):
    (profile, commands), chance = FUNCTIONS[name], random.Random(f"{name} {is_missing}")
    options = ["class_3"] if profile == "loebau" else []
    story = Story(profile=profile, operator={"common_address": 1, "options": options})
    for control, value in commands.items():
        story.command(control, value)
    function, base_kw = story.arbiter.target.reactive, story.station.base_kw(None)
    for off_for_s in (4, 50, 4, 50):
        values = {"active_power": chance.choice((-20.0, 250.0, 1300.0, 1900.0)), "frequency": 50.0}
        values |= dict.fromkeys(LINE_VOLTAGES, chance.choice((19.0, 20.0, 21.2)))
        is_importing = profile == "loebau" and values["active_power"] < 0
        due_kvar = round(kvar_due(story.station, function, values, base_kw), 1) if function and not is_importing else 0
        story.meter(0, 1000, **values, reactive_power=due_kvar)
        off = {"reactive_power": due_kvar + chance.choice((-70, 70))} if function else {"frequency": 50.6}
        story.meter(0, off_for_s, **values | (dict.fromkeys(off) if is_missing else off))
    of_rows = await story.audit()
    read_singly.clear()
    blocks_of(story, 3600)
    of_blocks = await story.audit()
    of_blocks.chain.checkpoints -= 1
    assert (of_blocks, len(read_singly) < 2800) == (of_rows, True)
    assert of_rows.verdict != "pass"


@pytest.fixture
def read_singly(monkeypatch):
    """The times of the samples that the judge has read one by one."""
    times, read = [], Judge.read
    monkeypatch.setattr(Judge, "read", lambda judge, t, envelope: times.append(t) or read(judge, t, envelope))
    return times


async def test_the_quiet_samples_of_a_sealed_block_are_not_read_one_by_one(read_singly):
    story = Story()
    story.limit(1000)
    story.meter(995.0, 3000)
    blocks_of(story, 1000)
    audit = await story.audit()
    assert (audit.verdict, audit.meter_samples, len(read_singly) < 150) == ("pass", 3000, True)


@pytest.mark.parametrize(
    "reseal", [lambda found: replace(found, seal=b""), lambda found: found.sealed_by(Key.generate())]
)
async def test_without_a_seal_by_the_records_key_a_block_is_checked_like_rows(reseal, read_singly):
    blocks_of(story := a_good_day(), 1000, reseal)
    assert ((await story.audit()).verdict, len(read_singly)) == ("pass", 2000)


def with_lower_readings(found):
    index = next(n for n, field in enumerate(found.fields) if field.endswith("active_power"))
    found.series[index] = series.pack(series.unpack(found.series[index]) - 1_000_000)
    return found


@pytest.mark.parametrize(
    "tamper",
    [
        with_lower_readings,
        lambda found: with_lower_readings(found).sealed_by(Key.generate()),
        lambda found: replace(found, kept=[body.replace("995", "994") for body in found.kept]),
        lambda found: replace(found, series=[each[:-1] for each in found.series]),
        lambda found: replace(found, fields=found.fields[::-1]),
        lambda found: replace(found, boots=[]),
    ],
)
async def test_a_block_that_was_changed_is_found(tamper):
    blocks_of(story := a_good_day(), 1000, lambda found: tamper(found) if found.first_n == 1 else found)
    audit = await story.audit()
    assert (audit.verdict, bool(audit.chain.damage)) == ("unproven", True)
