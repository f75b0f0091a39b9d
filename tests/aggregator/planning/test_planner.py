import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.aggregator.portfolios import BATTERY, LOAD, START, T0, WIND, outlook_of, planned, portfolio_of
from tiepoint.aggregator.forecasting.quantiles import LEVELS
from tiepoint.aggregator.planning.checker import violations
from tiepoint.aggregator.planning.outlook import gates
from tiepoint.aggregator.planning.planner import make_plan
from tiepoint.aggregator.planning.programme import Programme, solve
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.market import Duties

EMPTY, FULL = BATTERY | {"state_of_charge": 0}, BATTERY | {"state_of_charge": 1}
LIMIT = {"limit": [{"station": "site", "kw": 1000}]}
UNIFORM = [2000 * LEVELS]


@pytest.mark.parametrize(
    ("resources", "settings", "given", "eur"),
    [
        # 1 MWh is bought at 10 and sold at 100. Half full, only half of that can be.
        ([EMPTY], {}, {"energy": [10, 100]}, 90),
        ([BATTERY], {}, {"energy": [10, 100]}, 45),
        ([EMPTY | {"round_trip_efficiency": 0.81}], {}, {"energy": [10, 100]}, 81 - 10),
        ([EMPTY | {"round_trip_efficiency": 0.81}], {}, {"energy": [85, 100]}, 0),
        ([EMPTY | {"cost_eur_mwh": 30}], {}, {"energy": [10, 100]}, 60),
        # Paid to take energy, it gives 125 kWh in one step so as to take 500 in two. Doing both at once would be more.
        ([FULL | {"round_trip_efficiency": 0.25, "energy_kwh": 250}], {}, {"energy": [-100]}, 37.5),
        # 15 min of reserve take a quarter of its kW in kWh, and it has 100 kWh on each side.
        ([BATTERY], {}, {"fcr": [20, 20]}, 40),
        ([BATTERY | {"energy_kwh": 200}], {}, {"fcr": [20]}, 8),
        ([BATTERY], {}, {"fcr_up": [20], "afrr_up": [30], "fcr_down": [5]}, 35),
        # It would earn 20 + 15 if FCR could run beside peak shaving.
        ([BATTERY], {}, {"fcr_up": [20], "peak_shaving": [15]}, 20),
        ([WIND], {}, {"energy": [50, -10], "wind": [1500, 1500]}, 75),
        ([WIND], {}, {"energy": [50], "fcr_down": [10], "fcr_up": [99], "wind": [1500]}, 75 + 15),
        ([WIND | {"services": ["fcr_up"]}], {}, {"energy": [50], "fcr_up": [60], "wind": [1500]}, 90),
        ([WIND | {"services": ["ffr"]}], {}, {"energy": [50], "ffr": [10], "wind": [1500]}, 75 + 2),
        ([WIND | {"reactive_kvar": 500}], {}, {"energy": [0], "voltage": [4], "wind": [1500]}, 2),
        # The 500 kWh above the limit are stored, and sold when the wind drops.
        ([WIND], LIMIT, {"energy": [50, 50], "wind": [1500, 0]}, 50),
        ([WIND, EMPTY], LIMIT, {"energy": [50, 50], "wind": [1500, 0]}, 75),
        ([LOAD | {"cost_eur_mwh": 100}], {}, {"energy": [150, 50], "afrr_up": [10, 10]}, 20 + 4),
        ([LOAD], {}, {"energy": [150]}, 0),
    ],
)
def test_small_cases_give_the_optimum_that_was_worked_out_by_hand(resources, settings, given, eur):
    assert planned(portfolio_of(*resources, **settings), **given).revenue_eur == pytest.approx(eur, abs=0.011)


def test_a_reserve_on_uncertain_wind_is_offered_up_to_the_quantile_where_it_pays():
    """The scenarios are 100, 300 ... 1,900 kW. One more kW pays while it is there with a chance over 25/35."""
    plan = planned(portfolio_of(WIND, scenarios=10), fcr_down=[10], penalty=25, wind=UNIFORM)
    assert {step.offers["fcr_down"] for step in plan.steps} == {500}
    assert (plan.revenue_eur, plan.shortfall_risk) == (pytest.approx(5 - 35 * 0.06), 0.12)


def test_risk_aversion_gives_up_revenue_for_fewer_shortfalls():
    bold, wary = (
        planned(portfolio_of(WIND, scenarios=10, risk_aversion=each), fcr_down=[10], penalty=25, wind=UNIFORM)
        for each in (0, 1)
    )
    assert wary.shortfall_risk < bold.shortfall_risk
    assert wary.revenue_eur < bold.revenue_eur


@pytest.mark.parametrize(("hour", "fixed_hours"), [(11.5, 24), (12.25, 48)])
def test_offers_stay_once_the_gate_has_closed(hour, fixed_hours):
    portfolio = portfolio_of(BATTERY)
    before = planned(portfolio, fcr=[20] * 48)
    after = planned(portfolio, fcr=[20] * 60, afrr=[90] * 60, penalty=500, now=T0 + 3600 * hour, before=before)
    kept = [step.start for step in after.steps if step.offers == {"fcr": 1000}]
    assert ((kept[-1] - START).total_seconds() + 900, len(kept)) == (3600 * fixed_hours, 4 * (fixed_hours - hour))


def test_an_offer_is_not_forgotten_when_its_price_goes_missing():
    portfolio = portfolio_of(BATTERY)
    with pytest.raises(BadInputError, match="fcr has been offered for 2027-01-04 00:00 UTC, and now has no price"):
        planned(portfolio, afrr=[90], now=T0, before=planned(portfolio, fcr=[20]))


def test_the_gate_is_by_the_portfolios_own_clock_also_when_it_changes():
    noon_in_paris = T0 + 82 * 86400 + 11 * 3600  # 27 March 2027
    assert gates(portfolio_of(BATTERY, time_zone="Europe/Paris"), noon_in_paris) == (
        noon_in_paris + 3600,
        noon_in_paris + (12 + 23) * 3600,
    )


def test_a_final_charge_out_of_reach_is_named():
    with pytest.raises(BadInputError, match="battery misses its final state of charge by 900 kWh"):
        planned(portfolio_of(EMPTY | {"power_kw": 100, "final_state_of_charge": 1}), energy=[10])


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.floats(0, 1))
def test_the_checker_finds_every_plan_feasible(seed, scenarios, charge):
    chance = np.random.default_rng(seed)
    portfolio = portfolio_of(
        BATTERY | {"state_of_charge": charge, "round_trip_efficiency": 0.9, "reactive_kvar": 300},
        WIND | {"services": ["fcr_up", "fcr_down", "afrr_up", "afrr_down", "ffr"]},
        LOAD | {"cost_eur_mwh": 60},
        scenarios=scenarios,
        risk_aversion=0.5,
        **LIMIT if seed % 2 else {},
    )
    products = chance.choice(["fcr", "fcr_up", "afrr", "afrr_down", "ffr", "ramp_rate", "peak_shaving", "voltage"], 4)
    prices = {str(name): chance.uniform(0, 60, 2) for name in products} | {"energy": chance.uniform(-50, 150, 2)}
    outlook = outlook_of(portfolio, list(np.sort(chance.uniform(0, 2000, (2, 21)))), 20, **prices)
    assert list(violations(portfolio, outlook, make_plan(portfolio, outlook))) == []


@pytest.mark.parametrize(
    ("duties", "offers", "complaint"),
    [
        (Duties(fcr_up=1100), {"fcr_up": 1100}, "upward reserves come to 1100 kW"),
        (Duties(-900, fcr_down=200), {"fcr_down": 200}, "downward reserves come to 1100 kW"),
        (Duties(fcr_up=500), {"fcr_up": 500}, "lacks 25 kWh to hold its upward"),
        (Duties(fcr_down=500), {"fcr_down": 500}, "lacks room for 25 kWh"),
        (Duties(100), {}, "does not follow from its power"),
        (Duties(fcr_up=100, ramp_rate=100), {"fcr_up": 100, "ramp_rate": 100}, "cannot run beside"),
        (Duties(fcr_up=100), {}, "more is held than was offered"),
        (Duties(ffr=900), {"ffr": 900}, "1400 kW is above the limit"),
    ],
)
def test_the_checker_finds_a_plan_that_was_spoilt(duties, offers, complaint):
    portfolio = portfolio_of(BATTERY | {"energy_kwh": 200}, WIND, **LIMIT)
    plan = make_plan(portfolio, outlook := outlook_of(portfolio, [500], energy=[50]))
    plan.steps[0] = replace(plan.steps[0], duties=plan.steps[0].duties | {"battery": duties}, offers=offers)
    assert any(complaint in each.constraint for each in violations(portfolio, outlook, plan))


def test_a_host_that_has_found_no_plan_in_the_usual_time_goes_on_to_the_first():
    programme, weights = Programme(), np.arange(11.0, 41.0)
    taken = programme.variables((1, 30), high=1, integer=True)
    programme.require([(weights, taken)], 203, 203, summed=True)
    programme.gain([(weights**1.1, taken)])
    solution = solve(programme.solver(), gap=0, within_s=0, at_most_s=120)
    assert solution.of([(weights, taken)]).sum() == pytest.approx(203)
