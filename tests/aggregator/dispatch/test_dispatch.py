import pytest

from tests.aggregator.frequency_day import play
from tests.aggregator.portfolios import BATTERY, LOAD, START, WIND, portfolio_of
from tiepoint.aggregator.dispatch.merit_order import Dispatcher, View
from tiepoint.aggregator.planning.planner import merit_order
from tiepoint_proto.market import Duties
from tiepoint_proto.plans import Step

PORTFOLIO = portfolio_of(BATTERY, WIND | {"services": ["fcr_up", "fcr_down", "afrr_up", "ffr"]}, LOAD)
WELL = {"battery": View(1000, charge=0.5), "wind": View(2000, available_kw=1500), "load": View(400)}


def dispatched(duties, dispatcher=None, direct=None, activation=0, now=0, **changes):
    step = Step(START, {name: kw for name in ("fcr_up", "fcr_down", "afrr_up", "ffr") if (kw := duties.kw(name))})
    step.duties["battery"] = duties
    views = {name: view._replace(**changes.get(name, {})) for name, view in WELL.items()}
    dispatcher = dispatcher or Dispatcher(PORTFOLIO)
    sent = dispatcher.dispatch(step, merit_order(PORTFOLIO), views, direct or {}, activation, now)
    return {name: each for name, each in sent.duties.items() if each != Duties()}, sum(sent.short_kw.values())


@pytest.mark.parametrize(
    ("planned", "changes", "given", "short_kw"),
    [
        (Duties(200, fcr_up=600), {}, {"battery": Duties(200, fcr_up=600)}, 0),
        (Duties(200, fcr_up=600), {"battery": {"rating_kw": 0}}, {"wind": Duties(fcr_up=600)}, 0),
        (
            Duties(fcr_up=600),
            {"battery": {"rating_kw": 500}},
            {"battery": Duties(fcr_up=500), "wind": Duties(fcr_up=100)},
            0,
        ),
        (
            Duties(afrr_up=600),
            {"battery": {"problem": "x"}},
            {"load": Duties(afrr_up=400), "wind": Duties(afrr_up=200)},
            0,
        ),
        (Duties(0, 900, 900), {"battery": {"rating_kw": 0}}, {"wind": Duties(None, 900, 600)}, 300),
        (Duties(ffr=500), {"battery": {"rating_kw": 0}}, {"wind": Duties(ffr=200)}, 300),
        (
            Duties(300, 600, 600),
            {"battery": {"charge": 0}},
            {"battery": Duties(fcr_down=600), "wind": Duties(fcr_up=600)},
            0,
        ),
        (
            Duties(300, fcr_up=600),
            {"battery": {"limit_kw": 1000}, "wind": {"limit_kw": 1000}},
            {"wind": Duties(fcr_up=600)},
            0,
        ),
    ],
)
def test_what_a_resource_cannot_give_goes_to_the_next_in_the_merit_order(planned, changes, given, short_kw):
    assert dispatched(planned, **changes) == (given, short_kw)


def test_a_resource_under_direct_control_keeps_its_duties_and_the_others_make_up_the_offer():
    own = Duties(-100, afrr_up=200)
    given, _ = dispatched(Duties(afrr_up=500), direct={"battery": own}, activation=0.5)
    assert given == {"battery": Duties(-100, afrr_up=200, activation=100), "load": Duties(afrr_up=300, activation=150)}


def test_a_resource_that_falls_short_for_30_s_rests_for_5_min():
    dispatcher, short = Dispatcher(PORTFOLIO), {"power_kw": 0, "due_kw": 300}
    holders = [
        [*dispatched(Duties(fcr_up=600), dispatcher, now=now, battery=short if now < 40 else {})[0]]
        for now in (0, 1, 30, 31, 330, 332)
    ]
    assert holders == [["battery"]] * 3 + [["wind"]] * 2 + [["battery"]]


def test_a_spent_battery_takes_its_reserve_back_only_once_it_would_last():
    dispatcher = Dispatcher(PORTFOLIO)
    holders = [
        [*dispatched(Duties(fcr_up=600), dispatcher, battery={"charge": c})[0]] for c in (0.5, 0.007, 0.04, 0.051)
    ]
    assert holders == [["battery"], ["wind"], ["wind"], ["battery"]]


def test_on_9_august_2019_the_battery_gives_fcr_while_its_energy_lasts_and_then_the_wind_does(outside_data):
    found = play(outside_data, from_h=15.8, hours=0.25, charge_percent=9)
    storage, generation = found.delivery["storage", "fcr_up"], found.delivery["generation", "fcr_up"]
    assert (storage.delivered_s, generation.delivered_s) == (storage.scheduled_s, generation.scheduled_s)
    assert min(storage.scheduled_s, generation.scheduled_s) > 120
    assert found.lowest_percent < 6.5
    assert found.longest_short_s <= 5
