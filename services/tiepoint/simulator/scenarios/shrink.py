"""Makes a failing world as simple as it can be while it still fails in the same way."""

from collections.abc import Iterator

from tiepoint.simulator.scenarios.oracle import Oracle
from tiepoint.simulator.scenarios.run import run
from tiepoint.simulator.scenarios.world import BATTERY, World


def shrunk(world: World, invariant: str) -> World:
    """Each part is left out once, from the last to the first."""

    def fails(simpler: World) -> bool:
        return any(each.invariant == invariant for each in Oracle(run(simpler)).violations())

    while simpler := next(filter(fails, _with_fewer_units(world)), None):
        world = simpler
    for step in reversed(world.script):
        simpler = world._replace(script=tuple(each for each in world.script if each is not step))
        if fails(simpler):
            world = simpler
    return world


def _with_fewer_units(world: World) -> Iterator[World]:
    if world.battery_kw:
        script = tuple(step for step in world.script if step.who != BATTERY and step.what != "storage")
        yield world._replace(battery_kw=0, script=script)
    if len(world.units) > 1:
        last = list(world.inverters)[-1]
        yield world._replace(units=world.units[:-1], script=tuple(step for step in world.script if step.who != last))
