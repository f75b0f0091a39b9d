"""A quick, fixed part of `make grid-code-scenarios`, and stories that are written by hand for the same stage."""

import pytest
from msgspec.structs import replace

from tiepoint.devices.equipment.load import Load
from tiepoint.simulator.scenarios.grid_codes.functions import FUNCTIONS
from tiepoint.simulator.scenarios.grid_codes.generator import PAIRS, draw, world_of
from tiepoint.simulator.scenarios.grid_codes.oracle import violations
from tiepoint.simulator.scenarios.grid_codes.plant import SOURCES, Act, Plant, World
from tiepoint.simulator.scenarios.grid_codes.run import run
from tiepoint_proto.vocabulary import Control

PARK, TRANSMISSION = "elering-c-park", "elering-d-transmission-park"
BATTERY = Plant("storage", 2000, (), battery_kw=2000, losses=0)
GAS = Plant("gas", 2000, (2000,), losses=0)
UNMEASURED_PV = Plant("pv", 2000, (2000,), sky=0.6, is_measured=False, losses=0)
OFF, ON, ACTING, ABOVE_CAPABILITY = range(4)


def story(profile, plant, *acts, **more):
    done = run(World(0, "a story", profile, plant, acts, **more))
    assert violations(done) == []
    return done


def outcomes(done):
    return [each.outcome for each in done.audit.commands if each.source == "operator"]


@pytest.mark.parametrize(("number", "name"), list(enumerate(FUNCTIONS)))
def test_each_function_holds_on_a_drawn_plant(number, name):
    sources = [source for each, source in PAIRS if each == name]
    world = world_of(name, sources[number % len(sources)], number)._replace(obeys=True)
    assert violations(run(world)) == [], world


def test_the_seeds_draw_every_function_on_every_source_and_some_plants_disobey():
    worlds = [draw(seed) for seed in range(len(PAIRS))]
    assert len({(each.function, each.plant.source) for each in worlds}) == len(FUNCTIONS) * len(SOURCES) - 3
    assert {each.profile.partition("-")[0] for each in worlds} == {"hedno", "elering", "loebau", "enel"}
    assert 0 < sum(not each.obeys for each in worlds) < len(worlds) / 2


def test_every_command_of_every_grid_code_is_sent_in_some_world():
    # The station scenarios open the breaker, and a spare switch does nothing.
    elsewhere = {Control.OPEN_BREAKER, Control.SPARE_ON}
    offered, sent = set(), set()
    for world in map(draw, range(len(PAIRS))):
        code = world.profile.partition("-")[0]
        offered |= {(code, point.control) for point in world.station().profile.points if point.control}
        sent |= {(code, key.partition(":")[0]) for act in world.acts for key in act.commands}
        sent |= {(code, command.control) for act in world.acts for command in act.besides}
    assert {control for _, control in offered - sent} == elsewhere


def test_a_reserve_that_is_not_kept_free_leaves_the_period_unproven():
    plant, switched_on = GAS._replace(reserve_percent=15), Act({"lfsm_u_on": 1}, 1700)
    assert story("hedno", plant, switched_on).audit.verdict == "pass"
    deaf = story("hedno", plant, switched_on, obeys=False).audit
    assert (deaf.verdict, "did not keep its reserve free" in deaf.doubts[0].why) == ("unproven", True)


def test_a_reserve_is_counted_from_what_could_reach_the_meter():
    plant = GAS._replace(reserve_percent=15, load_kw=200)
    assert story("hedno", plant, Act({"lfsm_u_on": 1}, 1500), Act({}, 1800, hz=49.3)).audit.verdict == "pass"


def test_shedding_is_met_only_once_the_meter_shows_it():
    plant, shed = Plant("gas", 2000, (1500,), sheddable_kw=(200, 300), losses=0), Act({"shed_percent": 30}, 1200)
    assert outcomes(story("enel", plant, shed)) == ["met"]
    welded = story("enel", plant, shed, obeys=False)
    assert (welded.audit.verdict, outcomes(welded)) == ("unproven", ["unproven"])


def test_a_load_whose_relay_stays_on_convicts(monkeypatch):
    monkeypatch.setattr(Load, "want", lambda self, shed: None)
    plant = Plant("gas", 2000, (1500,), sheddable_kw=(200, 300), losses=0)
    audit = run(World(0, "a story", "enel", plant, (Act({"shed_percent": 30}),))).audit
    assert (audit.verdict, audit.commands[-1].outcome) == ("fail", "missed")
    assert [(each.quantity, each.found) for each in audit.deviations] == [("shed_loads", 0)]


def test_a_battery_discharges_to_a_set_point_and_is_convicted_if_it_does_not():
    agc = Act({"limit_kw": 1000, "limit_on": 1}, 1000)
    done = story(PARK, BATTERY, agc)
    assert (done.audit.verdict, outcomes(done)) == ("pass", ["met", "met"])
    assert [done.told[0]["highest_power"], done.told[0]["gross_power"]] == pytest.approx([2000, 1000], abs=20)
    idle = story(PARK, BATTERY, agc, obeys=False)
    assert (outcomes(idle)[-1], [each.quantity for each in idle.audit.deviations]) == ("missed", ["set_point"])
    assert idle.failures == ["after 45 s, the meter does not show it"]


def test_a_gas_plant_keeps_fcrs_range_free_and_is_convicted_if_it_does_not():
    fcr = Act({"fsm_droop": 2, "fsm_on": 1}, 1800)
    assert story(PARK, GAS, fcr, Act({}, 2000, hz=49.85)).audit.verdict == "pass"
    deaf = story(PARK, GAS, fcr, obeys=False)
    assert (outcomes(deaf)[-1], deaf.audit.deviations[0].quantity) == ("missed", "frequency_response")


def test_units_larger_than_the_connection_cover_the_sites_load_and_fcrs_range_is_no_larger_for_it():
    story(PARK, GAS._replace(units_kw=(2500,), load_kw=200), Act({"limit_kw": 2000, "limit_on": 1, "fsm_on": 1}, 1800))


def test_frequency_response_exceeds_the_set_point_and_never_an_emergency_limit():
    settings = {"limit_kw": 1100, "limit_on": 1, "limit_percent:60": 60, "fsm_droop": 2, "fsm_on": 1}
    assert story(PARK, GAS, Act(settings, 1100), Act({}, 1200, hz=49.7)).audit.verdict == "pass"


def test_unmeasured_weather_is_told_from_the_output_and_is_invalid_under_a_cap():
    done = story(PARK, UNMEASURED_PV, Act({}, 1200), Act({"fsm_on": 1}, 1000))
    assert [told["highest_power"] for told in done.told] == [pytest.approx(1200, abs=15), None]
    assert outcomes(done) == ["met"]
    assert outcomes(story(PARK, UNMEASURED_PV, Act({"fsm_on": 1}, 1000), obeys=False)) == ["unproven"]


def test_no_q_is_exchanged_and_no_voltage_is_echoed_before_the_first_set_point():
    plant = Plant("pv", 20_000, (20_000,))
    (told,) = story(TRANSMISSION, plant, Act({}, q_kvar=0, voltage_percent=105.5)).told
    assert (told["echo:u_on"], told["echo:u_kv"]) == (1, None)


@pytest.mark.parametrize("states_its_ratings", [True, False])
def test_loebaus_percentages_are_of_the_installed_power_and_the_contract_still_caps(states_its_ratings):
    plant = Plant("pv", 1600, (1200, 800), states_its_ratings=states_its_ratings, losses=0)
    done = story("loebau", plant, Act({"limit_percent": 50}, 1000), Act({"limit_percent": 90}, 1600))
    assert (done.audit.verdict, done.told[0]["most_q_injected"]) == ("pass", 660)


def test_loebaus_q_range_is_wider_under_excited_in_class_3_and_narrows_at_low_p():
    acts = Act({"q_kvar": -1000, "q_on": 1}, q_kvar=-820), Act({"limit_percent": 10}, 200, q_kvar=-246)
    full, narrow = story("loebau", GAS, *acts, options=("class_3",)).told
    assert (full["most_q_absorbed"], full["most_q_injected"]) == (-820, 660)
    assert narrow["most_q_absorbed"] == pytest.approx(-246, abs=25)


def test_the_q_range_does_not_narrow_before_a_slow_plant_has_come_down():
    assert violations(run(world_of("loebau Q range", "gas", 187))) == []


def test_an_importing_site_is_slightly_inductive_whatever_the_set_point():
    done = story("loebau", GAS._replace(load_kw=2500), Act({"q_kvar": 500, "q_on": 1}, -500))
    assert (done.audit.verdict, -164 <= done.frames[0][-1].q_kvar < 0) == ("pass", True)


def test_enels_storage_discharges_once_it_is_activated_and_is_convicted_if_it_does_not():
    plant = Plant("pv", 2000, (1000,), battery_kw=500, losses=0)
    done = story(
        "enel", plant, Act({"storage_kw": 400}, 1000), Act({"storage_on": 1}, 1400), Act({"storage_kw": 600}, 1500)
    )
    assert [told["function_state:storage"] for told in done.told] == [OFF, ACTING, ABOVE_CAPABILITY]
    idle = story("enel", plant, Act({"storage_kw": 400, "storage_on": 1}, 1400), obeys=False)
    assert (outcomes(idle)[-1], idle.audit.deviations[0].quantity) == ("missed", "storage_power")


def test_enels_ratings_are_the_devices_own():
    plant = Plant("pv", 2000, (700, 500), battery_kw=300, states_its_ratings=False)
    (told,) = story("enel", plant, Act({})).told
    assert [told["rated_power"], told["rated_power:generation"], told["rated_reactive_power:generation"]] == [
        1500,
        1200,
        720,
    ]


def test_an_enel_function_that_calls_for_nothing_is_on_and_not_acting():
    acts = Act({"q_kvar": 0, "q_on": 1, "p_of_f_on": 1}, hz=50.4), Act({"q_kvar": 300}, hz=51.1)
    idle, acting = story("enel", UNMEASURED_PV, *acts).told
    assert [idle["function_state:q"], idle["function_state:p_of_f"]] == [ON, ON]
    assert [acting["function_state:q"], acting["function_state:p_of_f"]] == [ACTING, ACTING]


def test_a_record_from_before_set_points_is_judged_as_a_limit():
    world = World(0, "a story", PARK, BATTERY, (Act({"limit_kw": 1000, "limit_on": 1}, 0),))
    station = world.station()
    done = run(world, replace(station, profile=replace(station.profile, follows_set_point=False)))
    assert (violations(done), done.audit.verdict) == ([], "pass")
