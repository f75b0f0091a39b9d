"""From a seed to a world. Seeds go through every function on every source in turn, and the rest is chance."""

from itertools import product
from random import Random

from tiepoint.simulator.scenarios.grid_codes.functions import FUNCTIONS, Function
from tiepoint.simulator.scenarios.grid_codes.plant import SOURCES, Plant, Source, World

PAIRS = [
    (name, source)
    for name, source in product(FUNCTIONS, SOURCES)
    if not (source == "storage" and FUNCTIONS[name].needs_generation)
]
_DISOBEY = 0.25


def draw(seed: int) -> World:
    return world_of(*PAIRS[seed % len(PAIRS)], seed)


def world_of(name: str, source: Source, seed: int) -> World:
    chance, function = Random(seed), FUNCTIONS[name]
    plant = function.equip(_plant(function, source, chance), chance)
    acts = tuple(function.script(plant, chance))
    return World(seed, name, function.profile, plant, acts, function.options, obeys=chance.random() >= _DISOBEY)


def _plant(function: Function, source: Source, chance: Random) -> Plant:
    max_kw = 1000.0 * chance.randint(4, 12)
    lag_s, losses = chance.uniform(0.3, 1.5), chance.uniform(0, 0.015)
    if source == "storage":
        return Plant(source, max_kw, (), max_kw, lag_s=lag_s, losses=losses)
    installed_kw = max_kw * chance.choice((1, 1, 1.25))
    shares = (0.4, 0.3, 0.3) if source == "wind" else chance.choice(((1,), (0.5, 0.5), (0.6, 0.4)))
    has_a_battery = function.needs_a_battery or chance.random() < 0.25
    return Plant(
        source,
        max_kw,
        tuple(round(share * installed_kw) for share in shares),
        battery_kw=round(max_kw * chance.uniform(0.2, 0.4)) if has_a_battery else 0,
        sky=1 if source == "gas" else chance.uniform(0.65, 1),
        is_measured=chance.random() < 0.6,
        states_its_ratings=chance.random() < 0.6,
        load_kw=round(max_kw * chance.choice((0, 0, 0.05))),
        lag_s=lag_s,
        losses=losses,
    )
