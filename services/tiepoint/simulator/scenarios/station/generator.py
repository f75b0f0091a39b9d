"""Draws a short world from a seed: an ordinary plant that may disobey, commands, and faults of Tiepoint's.

Beside the steps that `world` lists, a script has these:

| Step                                         | Means                                                                 |
| -------------------------------------------- | --------------------------------------------------------------------- |
| `operator:percent=P`, `operator:lift-percent`| The grid operator's other point for a limit.                          |
| `operator:trip`, `operator:lfsm`             | It opens the breaker, or switches LFSM-O on.                          |
| `grid:frequency=HZ`                          |                                                                       |
| `plant:gives-no-q`                           | The inverters accept a Q, and give none.                              |
| `SERVICE:restart=S`, `SERVICE:partition=S`   | That service is dead, or cannot reach the bus, for so long.           |
| `devices:replaced=S`                         | It cannot reach the bus for so long, and a successor takes over.      |
| `audit:restart=S`                            | Nothing is recorded for so long.                                      |
| `bus:loses=S`                                | All is killed, and the log loses what it stored in that many seconds. |
| `host:clock-step=S`, `link:down=S`           | The time of day jumps, or the master loses its connection.            |
"""

import random
from collections.abc import Iterator

from tiepoint.simulator.scenarios.world import METER, Step, Unit, World

DEADLINE_S = 30.0
SERVICES = ("gateway", "arbiter", "devices", "telemetry")
_LAST_COMMAND_S, _LAST_FAULT_S, _SECONDS = 55, 85, 140
_WITHOUT_A_FAULT, _DISOBEYS = 0.25, 0.3
_FREE_FOR_ALL_S = 8.0
"""Every service has started by then."""


def draw(seed: int) -> World:
    chance = random.Random(f"station {seed}")
    units = tuple(Unit(chance.choice((100, 250, 800, 1200))) for _ in range(chance.choice((1, 1, 2))))
    world = World(units, sum(unit.rated_kw for unit in units), (), _SECONDS, losses=0.015, seed=seed)
    script = [*_habits(chance, world), *_commands(chance, world.max_kw)]
    if chance.random() < _DISOBEYS:
        script += _disobedience(chance, world)
    if chance.random() >= _WITHOUT_A_FAULT:
        for _ in range(chance.randint(3, 11)):
            # Half of the faults come on the heels of a command.
            command_s = chance.choice([step.at_s for step in script if step.at_s])
            near_s = command_s + chance.choice((0.001, 0.002, 0.004, 0.008, 0.3, 2))
            script += _fault(chance, world, chance.choice((near_s, chance.uniform(_FREE_FOR_ALL_S, _LAST_FAULT_S))))
    steps = (step._replace(at_s=round(step.at_s, 3), amount=float(step.amount)) for step in script)
    return world._replace(script=tuple(sorted(steps, key=lambda step: step.at_s)))


def is_a_fault(step: Step) -> bool:
    """Of Tiepoint, its surroundings, or its sight of the plant."""
    of_the_system = step.who in (*SERVICES, "audit", "bus", "host", "link")
    return of_the_system or (
        step.at_s > 0 and step.what in ("wild-reading", "silent", "frozen", "zero") and step.amount > 0
    )


def _habits(chance: random.Random, world: World) -> Iterator[Step]:
    if chance.random() < 0.3:
        yield Step(0, METER, chance.choice(("refreshes-every", "averages-over")), chance.choice((2, 3)))
    if chance.random() < 0.3:
        yield Step(0, METER, "noise", chance.choice((0.1, 0.2, 0.3)))
    for name in world.inverters:
        if chance.random() < 0.3:
            yield Step(
                0, name, chance.choice(("dead-time", "late-read-back", "refreshes-every")), chance.choice((1, 2))
            )


def _commands(chance: random.Random, max_kw: float) -> Iterator[Step]:
    for _ in range(chance.randint(1, 4)):
        at_s, kw = chance.uniform(_FREE_FOR_ALL_S, _LAST_COMMAND_S), round(chance.uniform(0.1, 0.8) * max_kw)
        until_s = chance.uniform(at_s + 1, _LAST_COMMAND_S + 1)
        match chance.choice(("limit", "limit", "limit", "turns", "cut", "q", "q", "lfsm", "trip")):
            case "limit":
                yield Step(at_s, party := chance.choice(("operator", "trader")), "limit", kw)
                yield from [Step(until_s, party, "lift")] * (chance.random() < 0.4)
            case "turns":
                yield from _taking_turns(chance.randrange(10, 80, 10), max_kw, min(at_s, 20))
            case "cut":
                yield Step(at_s, "operator", "cut", 1)
                yield from [Step(until_s, "operator", "cut", 0)] * (chance.random() < 0.5)
            case "q":
                kvar = round(chance.choice((-1, 1)) * chance.uniform(0.2, 0.4) * max_kw)
                yield from (
                    Step(at_s + 4 * nudge, "operator", "q", kvar + nudge) for nudge in range(chance.choice((1, 5)))
                )
            case "lfsm":
                yield Step(min(at_s, 15), "operator", "lfsm")
                yield Step(chance.uniform(20, 60), "grid", "frequency", chance.choice((50.6, 51)))
            case _:
                yield Step(at_s, "operator", "trip")


def _taking_turns(percent: int, max_kw: float, at_s: float) -> Iterator[Step]:
    for turn in range(4):
        yield Step(at_s + 10 * turn, "operator", "limit", percent * max_kw / 100)
        yield Step(at_s + 10 * turn + 0.1, "operator", "lift-percent")
        yield Step(at_s + 10 * turn + 5, "operator", "percent", percent)
        yield Step(at_s + 10 * turn + 5.1, "operator", "lift")


def _disobedience(chance: random.Random, world: World) -> Iterator[Step]:
    from_s = chance.uniform(1, 100)
    if chance.random() < 0.3:
        yield Step(from_s, "plant", "gives-no-q")
        return
    for_s = chance.choice((3, 10, 200))
    for name in world.inverters:
        yield from (Step(from_s, name, "ignores-limit"), Step(from_s + for_s, name, "ignores-limit", 0))


def _fault(chance: random.Random, world: World, at_s: float) -> Iterator[Step]:
    at_s, seconds = min(max(at_s, _FREE_FOR_ALL_S), _LAST_FAULT_S), chance.choice((0.2, 1, 1, 3, 3, 12))
    kinds = {
        "restart": 5,
        "partition": 3,
        "stall": 2,
        "clock-step": 1,
        "loses": 1,
        "replaced": 1,
        "link": 1,
        "sight": 2,
    }
    match kind := chance.choices(list(kinds), list(kinds.values()))[0]:
        case "restart":
            yield Step(at_s, chance.choice((*SERVICES, "audit")), kind, seconds)
        case "partition":
            yield Step(at_s, chance.choice(SERVICES), kind, seconds)
        case "stall":
            yield Step(at_s, "bus", kind, seconds)
        case "clock-step":
            yield Step(at_s, "host", kind, chance.choice((-3600, -20, 20, 3600)))
        case "loses":
            yield Step(at_s, "bus", kind, chance.choice((0.5, 5, 30, 1000)))
        case "replaced":
            yield Step(at_s, "devices", kind, chance.choice((10, 20)))
        case "link":
            yield Step(at_s, "link", "down", seconds)
        case _:
            yield from _loss_of_sight(chance, world, at_s, seconds)


def _loss_of_sight(chance: random.Random, world: World, at_s: float, seconds: float) -> Iterator[Step]:
    who, what = chance.choice(((METER, "wild-reading"), (METER, "silent"), (METER, "zero"), ("inverter-1", "silent")))
    if what == "wild-reading":
        yield Step(at_s, who, what, round(1.5 * world.max_kw))
    else:
        yield from (Step(at_s, who, what), Step(at_s + seconds, who, what, 0))
