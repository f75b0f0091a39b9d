"""Draws a world from a seed: a plant, its devices' habits, and three acts.

In the first act a limit arrives. In the second the limits change, and in the third all are lifted. Mishaps come at
about the same time as the commands, so that they collide, and each act then lasts until the plant has settled.
"""

import math
import random
from collections.abc import Callable, Iterator
from typing import TypeVar

from tiepoint.simulator.scenarios.timeline import DEADLINE_S, lasts_s, loop_s, settling_s
from tiepoint.simulator.scenarios.world import (
    BATTERY,
    HIDE_THE_LIMIT,
    IN_FLASH,
    METER,
    NOT_READ_BACK,
    PARTIES,
    Step,
    Unit,
    World,
)
from tiepoint_proto.station import SUNSPEC

T = TypeVar("T")

SHORTEST_S = 300.0
_SETTLED_FOR_S = 30.0

_SIZES = {1: 200, 2: 480, 3: 210, 4: 70, 6: 26, 12: 9, 30: 3, 100: 2}
"""How many units a plant has, in so many of 1,000 worlds."""
_MODELS = {SUNSPEC: 85, NOT_READ_BACK: 5, "sungrow-sg": 5, IN_FLASH: 5}

Amounts = tuple[float, ...]
# Each habit: how likely it is, and the amounts that it comes in. Of one group, a device has one at most.
_METER_HABITS: tuple[dict[str, tuple[float, Amounts]], ...] = (
    {"refreshes-every": (0.3, (2, 3, 5, 7.5, 10))},
    {"averages-over": (0.2, (2, 3, 5, 10))},
    {"noise": (0.5, (0, 0, 0.1, 0.2))},
)
_UNIT_HABITS: tuple[dict[str, tuple[float, Amounts]], ...] = (
    {"dead-time": (0.25, (1, 2, 3, 5, 8))},
    {"slow-ramp": (0.15, (4, 5, 10, 20))},
    {"refreshes-every": (0.2, (2, 3, 5, 10))},
    {"late-read-back": (0.15, (0.5, 1, 2, 5, 8)), "no-read-back": (0.04, (1,)), "unreadable-controls": (0.05, (1,))},
    {"floor": (0.08, (2, 5, 10, 20)), "refuses-under": (0.04, (2, 10)), "makes-at-least": (0.04, (3, 10))},
    {"rounds-to": (0.12, (0.5, 1, 1, 2, 5))},
    {"rests-at": (0.12, (92, 95, 98, 102, 105)), "percent-base": (0.08, (90, 110, 120))},
    {"ignores-enable": (0.08, (1,)), "needs-enabling-again": (0.05, (1,))},
    {"only-function-6": (0.08, (1,))},
    {"reverts": (0.06, (20, 60)), "reverts-silently": (0.03, (45, 70))},
    {"blank-while-stopped": (0.4, (1,))},
    {"standby-under-1-percent": (0.05, (1,))},
    {"shifting-scale": (0.04, (1,)), "late": (0.04, (0.3, 0.8))},
)
_ONLY_OF_SUNSPEC = {
    "refuses-under",
    "ignores-enable",
    "needs-enabling-again",
    "reverts",
    "reverts-silently",
    "blank-while-stopped",
    "shifting-scale",
}
_COARSEST_HIDDEN_STEP = 1
"""A coarser step that no register shows must be stated in the station file."""
_METER_FAULTS = (("frozen", 1), ("zero", 1), ("wrong-sign", 1), ("silent", 1), ("wrong-ratio", 0))
_RATIOS = (0.5, 0.75, 0.8, 1.25, 2)


def draw(seed: int) -> World:
    return _Author(seed).world()


class _Author:
    """Writes one script. Each mishap is a method that yields its steps."""

    def __init__(self, seed: int) -> None:
        self._chance = chance = random.Random(seed)
        count = _weighted(chance, _SIZES)
        ratings_kw = (50, 100, 250, 800, 1200) if count <= 12 else (20, 50, 100, 150, 200)
        kinds = [Unit(chance.choice(ratings_kw), _weighted(chance, _MODELS)) for _ in range(3)]
        units = tuple(chance.choice(kinds) for _ in range(count))
        rated_kw = sum(unit.rated_kw for unit in units)
        battery_kw = round(rated_kw * chance.choice((0.2, 0.4))) * self._happens(0.12)
        max_kw = round(rated_kw * chance.uniform(0.6, 0.9)) if self._happens(0.2) else rated_kw + battery_kw
        losses, poll_s = chance.choice((0, 0.01, 0.02, 0.03)), _weighted(chance, {1: 9, 2: 1})
        self._world = World(units, max_kw, (), 0, battery_kw, self._happens(0.5), losses, poll_s, seed)
        self._habits = list(self._draw_habits())
        self._world = self._world._replace(script=tuple(self._habits))
        self._standing: dict[tuple[str, str], Step] = {}
        """The mishaps that have begun, each with the step that ends it."""
        self._limiting: list[str] = []
        self._is_cut = False

    def world(self) -> World:
        chance, script = self._chance, list(self._habits)
        if self._happens(0.08):
            script += self._meter_fault(0)
        at_s = chance.uniform(1, 25)
        for act in range(2):
            steps = list(self._commands(at_s))
            mishaps = list(self._mishaps())
            drawn = chance.sample(mishaps, _weighted(chance, {0: 2 - act, 1: 4, 2: 2, 3: 1}))
            delays_s = sorted(chance.uniform(0, chance.choice((0.03, 3, 45))) for _ in drawn)
            for mishap, after_s in zip(drawn, delays_s, strict=True):
                steps += mishap(at_s + after_s)
            script += steps
            quiet_from_s = max((step.at_s + lasts_s(step) for step in steps), default=at_s)
            at_s = quiet_from_s + settling_s(self._world, self._habits) + _SETTLED_FOR_S
        script += [Step(at_s, party, "lift") for party in self._limiting]
        script += [Step(at_s, "operator", "cut", 0)] * self._is_cut
        seconds = max(SHORTEST_S, math.ceil(at_s + DEADLINE_S + loop_s(self._world, self._habits)))
        steps = [step._replace(at_s=round(step.at_s, 3), amount=float(step.amount)) for step in script]
        return self._world._replace(script=tuple(sorted(steps, key=lambda step: step.at_s)), seconds=seconds)

    def _draw_habits(self) -> Iterator[Step]:
        """Units of one kind have the same habits, but each its own sky."""
        chance, world = self._chance, self._world
        yield from (Step(0, METER, *habit) for habit in self._some_of(_METER_HABITS))
        if self._happens(0.35):
            yield Step(0, METER, "site-load", round(chance.uniform(0.02, 0.4) * world.max_kw))
        if self._happens(0.1):
            yield Step(0, "inverter-1", "slow-endpoint", chance.choice((0.02, 0.05)))
        if world.battery_kw:
            yield from (Step(0, BATTERY, *habit) for habit in self._some_of(_UNIT_HABITS[:3]))
        habits = {kind: list(self._some_of(_UNIT_HABITS)) for kind in dict.fromkeys(world.units)}
        sky = _weighted(chance, {"clear": 5, "uneven": 3, "clouds": 2})
        for name, unit in world.inverters.items():
            own = {what: n for what, n in habits[unit] if unit.model == SUNSPEC or what not in _ONLY_OF_SUNSPEC}
            is_read_back = unit.model != NOT_READ_BACK and own.keys().isdisjoint(HIDE_THE_LIMIT)
            if "rounds-to" in own and not is_read_back:
                own["rounds-to"] = min(own["rounds-to"], _COARSEST_HIDDEN_STEP)
            yield from (Step(0, name, *habit) for habit in own.items())
            if sky == "clouds":
                yield Step(0, name, "clouds", chance.randrange(1000))
            elif sky == "uneven":
                yield Step(0, name, "sun", chance.randrange(15, 101))

    def _some_of(self, groups: tuple[dict[str, tuple[float, Amounts]], ...]) -> Iterator[tuple[str, float]]:
        for group in groups:
            if drawn := [what for what, (likelihood, _) in group.items() if self._happens(likelihood)]:
                yield drawn[0], self._chance.choice(group[drawn[0]][1])

    def _commands(self, at_s: float) -> Iterator[Step]:
        chance, max_kw = self._chance, self._world.max_kw
        if self._is_cut or self._happens(0.05):
            self._is_cut = not self._is_cut
            yield Step(at_s, "operator", "cut", self._is_cut)
        if self._limiting and self._happens(0.3):
            yield Step(at_s, self._limiting.pop(), "lift")
        for party in chance.sample(PARTIES, _weighted(chance, {0: 2 * bool(self._limiting), 1: 6, 2: 2})):
            share = 0 if self._happens(0.08) else chance.uniform(0.02, 0.9)
            self._limiting = [*dict.fromkeys([*self._limiting, party])]
            yield Step(at_s + chance.choice((0.001, 0.3, 5)), party, "limit", round(share * max_kw))
        if self._happens(0.25):
            yield Step(at_s, "operator", "q", round(chance.uniform(-0.2, 0.2) * max_kw))
        if self._world.battery_kw and self._happens(0.5):
            yield Step(at_s, "operator", "storage", round(chance.uniform(-1, 1) * self._world.battery_kw))

    def _mishaps(self) -> Iterator[Callable[[float], Iterator[Step]]]:
        yield from (self._meter_fault, self._wild_reading, self._load_step, self._sun_step)
        yield from (self._unit_away, self._reboot, self._outside_limit, self._restart, self._bus_stall)
        yield self._garbage
        if self._standing:
            yield from (self._repair, self._repair)

    def _repair(self, at_s: float) -> Iterator[Step]:
        if self._standing:
            yield self._standing.pop(next(iter(self._standing)))._replace(at_s=at_s)

    def _begin(self, step: Step, ends_with: float, subject: str) -> Iterator[Step]:
        if (step.who, subject) not in self._standing:
            self._standing[step.who, subject] = step._replace(amount=ends_with)
            yield step

    def _meter_fault(self, at_s: float) -> Iterator[Step]:
        what, amount = self._chance.choice(_METER_FAULTS)
        yield from self._begin(Step(at_s, METER, what, amount or self._chance.choice(_RATIOS)), not amount, "fault")

    def _wild_reading(self, at_s: float) -> Iterator[Step]:
        yield Step(at_s, METER, "wild-reading", round(self._chance.choice((0, 0.1, 1.5)) * self._world.max_kw))

    def _garbage(self, at_s: float) -> Iterator[Step]:
        name = self._chance.choice((METER, self._a_unit()))
        if name == METER or self._world.inverters[name].model == SUNSPEC:
            yield Step(at_s, name, "all-ones")
            yield Step(at_s + self._chance.uniform(0.5, 8), name, "all-ones", 0)

    def _load_step(self, at_s: float) -> Iterator[Step]:
        share = self._chance.choice((0, self._chance.uniform(0.02, 0.4)))
        yield Step(at_s, METER, "site-load", round(share * self._world.max_kw))

    def _sun_step(self, at_s: float) -> Iterator[Step]:
        yield Step(at_s, self._a_unit(), "sun", self._chance.randrange(5, 101))

    def _unit_away(self, at_s: float) -> Iterator[Step]:
        what = self._chance.choice(("stopped", "night", "night", "silent", "ignores-limit"))
        yield from self._begin(Step(at_s, self._a_unit(), what), 0, "away")

    def _reboot(self, at_s: float) -> Iterator[Step]:
        name = self._a_unit()
        if (name, "outside") not in self._standing:
            yield Step(at_s, name, self._chance.choice(("restart", "restart", "restart-keeping-registers")))

    def _outside_limit(self, at_s: float) -> Iterator[Step]:
        """Only where a register shows it, and no timer ends it."""
        name = self._a_unit()
        reverts = any(step.who == name and step.what.startswith("reverts") for step in self._habits)
        if self._world.reads_back(name) and not reverts:
            step = Step(at_s, name, "outside-limit", self._chance.choice((30, 40, 60, 70)))
            yield from self._begin(step, 100, "outside")

    def _restart(self, at_s: float) -> Iterator[Step]:
        yield Step(at_s, "tiepoint", "restart", self._chance.choice((0.5, 2, 6)))

    def _bus_stall(self, at_s: float) -> Iterator[Step]:
        yield Step(at_s, "bus", "stall", self._chance.choice((1, 5, 10)))

    def _a_unit(self) -> str:
        return self._chance.choice(list(self._world.inverters))

    def _happens(self, likelihood: float) -> bool:
        return self._chance.random() < likelihood


def _weighted(chance: random.Random, weights: dict[T, int]) -> T:
    return chance.choices(list(weights), list(weights.values()))[0]
