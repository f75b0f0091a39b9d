import json
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.aggregator.portfolios import BATTERY, LOAD, T0, WIND, iso, portfolio_of
from tests.system.stack import tiepoint
from tiepoint.aggregator.forecasting.quantiles import LEVELS, corrected, forecast_text, read_forecast, scenarios
from tiepoint.aggregator.planning.manual import read_manual_plan
from tiepoint.aggregator.planning.prices import read_prices
from tiepoint.aggregator.series import Series
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.market import Duties

HEAD = "start,service,price,penalty\n"
PARIS = ZoneInfo("Europe/Paris")
RISING = np.array([[500, *(1000 * LEVELS)]] * 16)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="file.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return tmp_path / name

    return save


def test_plan_prints_the_revenue_and_the_steps_and_draws_them(saved, tmp_path):
    portfolio = saved(
        '[[resource]]\nid = "battery"\nkind = "battery"\npower_kw = 1000\nenergy_kwh = 1000\nstate_of_charge = 0',
        "p.toml",
    )
    prices = saved(f"{HEAD}{iso(0)},energy,10,0\n{iso(1)},energy,100,0\n")
    plan = json.loads(tiepoint("plan", portfolio, "--prices", prices, "--json", "--html", tmp_path / "p.html").stdout)
    assert (plan["revenue_eur"], [step["power_kw"]["battery"] for step in plan["steps"]]) == (
        90,
        [-1000] * 4 + [1000] * 4,
    )
    assert (tmp_path / "p.html").read_text().count('role="img"') == 3
    assert "90.00 EUR" in tiepoint("plan", portfolio, "--prices", prices).stdout
    done = tiepoint("plan", portfolio, "--prices", saved(f"{HEAD}{iso(0)},enrgy,10,0\n"))
    assert (done.returncode, done.stderr) == (
        2,
        f"tiepoint: {prices}: row 2: unknown service 'enrgy'; did you mean energy?\n",
    )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "Day-ahead\n\nSTART;Service;Price (EUR);Penalty\n"
            "04.01.2027 02:00;Energy;20,5;\n04.01.2027 01:00;Energy;10;\n",
            "utf-16",
        ),
        ("service\tstart\tprice\nenergy\t4 Jan 2027 1:00 AM\t10\nenergy\t2027/01/04 01:00 UTC\t20.5\n", "cp1252"),
        (f"{HEAD}46391.0416666667,energy,10,0\n2027-01-04T03:00+02:00,energy,20.5,0\n", "utf-8-sig"),
    ],
)
def test_prices_as_spreadsheets_save_them(saved, text, encoding):
    energy = read_prices(saved(text, encoding=encoding), PARIS)["energy"]
    assert (energy.start, energy.every_s, energy.values.tolist()) == (T0, 3600, [[10, 0], [20.5, 0]])


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(("day", "hours"), [("2026-10-25", [0, 1, 2, 2, 3]), ("2027-03-28", [0, 1, 3, 4, 5])])
def test_a_day_with_a_clock_change_has_its_hours_in_order(saved, day, hours, backwards):
    rows = [f"{day} {hour:02}:00,{name},{n},0\n" for n, hour in enumerate(hours) for name in ("energy", "FCR up")]
    prices = read_prices(saved(HEAD + "".join(rows[:: -1 if backwards else 1])), PARIS)
    assert [(each.every_s, each.values[:, 0].tolist()) for each in prices.values()] == [(3600, [0, 1, 2, 3, 4])] * 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([f"{iso(h)},energy,1,0" for h in (0, 1, 3)], "row 4: the price of energy has a gap from 2027-01-04 02:00 UTC"),
        ([f"{iso(0)},energy,1,0"] * 2, "row 3: .* is in row 2 too"),
        (["2027-03-28 02:30,energy,1,0"], "row 2: there was no 2027-03-28 02:30 in Europe/Paris"),
        (["04/01/2027 00:00,energy,1,0"], "row 2: in 04/01/2027 the day and the month could be either way round"),
        (["25.10.2026 02:00-25,energy,1,0"], "row 2: .* not a time"),
        (["12:00,energy,1,0"], "row 2: start is '12:00', not a time"),
        ([f"{iso(0)},energy,NaN,0"], "row 2: price is 'NaN', not a number"),
        ([f"{iso(0)},energy,1,-1"], "row 2: .* a penalty 0 to"),
        ([], "there is no row under the headings"),
    ],
)
def test_bad_prices_name_their_row(saved, rows, message):
    with pytest.raises(BadInputError, match=message):
        read_prices(saved(HEAD + "\n".join(rows)), PARIS)


def test_the_published_forecast_is_read_by_position_with_a_warning(outside_data):
    warnings = []
    forecast = read_forecast(outside_data / "wind-forecast.txt", warnings.append)
    assert (forecast.every_s, forecast.values.shape) == (1800, (4, 22))
    assert forecast.values[0, [0, 1, 11, 21]].tolist() == [2345, 312, 2267, 4826]
    assert "22 headings" in warnings[0]


def test_of_several_issues_the_last_one_so_far_counts(saved):
    first, second = (forecast_text(Series(T0, 900, RISING * times), T0 - ago) for times, ago in ((1, 7200), (2, 60)))
    file = saved(second + first)
    assert [read_forecast(file, pytest.fail, now).values[0, 0] for now in (T0 - 61, T0)] == [500, 1000]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows[3].replace(";450.0;", ";900.0;"), "row 4: the quantiles cross: q0.5 is 500, below 900"),
        (lambda rows: rows[3].removesuffix(";990.0"), "row 4: it needs a value and exactly 21"),
        (lambda rows: "", "row 5: the forecast has a gap"),
    ],
)
def test_a_bad_forecast_names_its_row(saved, spoil, message):
    rows = forecast_text(Series(T0, 900, RISING), T0).splitlines()
    with pytest.raises(BadInputError, match=message):
        read_forecast(saved("\n".join([*rows[:3], spoil(rows), *rows[4:]])), pytest.fail)


def test_live_output_corrects_the_first_two_hours_and_narrows_them():
    found = corrected(RISING, 900)
    assert found[:, 0] == pytest.approx([875, 825, 775, 725, 675, 625, 575, 525, *[500] * 8])
    assert np.ptp(found[0, 1:]) < np.ptp(found[4, 1:]) < np.ptp(found[8, 1:]) == 980


def test_scenarios_have_the_forecasts_quantiles_in_every_step_and_move_slowly():
    found = scenarios(RISING, 10, 0)
    assert np.sort(found, axis=0) == pytest.approx(np.tile(np.arange(50, 1000, 100)[:, None], 16))
    assert 0 < np.abs(np.diff(found)).mean() < 100


def manual(*rows):
    text = "start,end,resource,service,kW\n" + "".join(f"{iso(a)},{iso(b)},{rest}\n" for a, b, rest in rows)
    return read_manual_plan(text, portfolio_of(BATTERY, WIND, LOAD), T0 + 900, {})


def test_a_manual_plan_offers_what_its_rows_hold_from_now_on():
    plan = manual((0, 1, "Battery,FCR,300"), (0.5, 1, "wind,fcr_down,200"), (0.75, 1, "battery,energy,400"))
    assert [step.start.astimezone(UTC).minute for step in plan.steps] == [15, 30, 45]
    last = plan.steps[-1]
    assert (last.offers, last.state_of_charge) == ({"fcr_up": 300, "fcr_down": 500}, {"battery": 0.4})
    assert last.duties["battery"] == Duties(400, 300, 300)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 1, "battery,energy,1000")], "row 2: battery at 2027-01-04 00:45 UTC: it lacks 250 kWh"),
        ([(0, 1, "battery,fcr,10"), (0, 1, "battery,ramp_rate,10")], "rows 2, 3: site at .* cannot run beside"),
        ([(0, 1, "load,fcr_up,10")], "row 2: load .* does not give fcr_up"),
        ([(0, 1, "battery,fcr,10"), (0.5, 1, "battery,fcr_up,20")], "row 3: .* is in row 2 too"),
        ([(0, 1, "battery,fcr,10"), (2, 3, "battery,fcr,10")], "row 3: there is a gap"),
        ([(0, 0.1, "battery,fcr,10")], "row 2: a row runs from one quarter"),
        ([(0, 10**6, "battery,fcr,10")], "within a plan of 48 h"),
        ([(0, 1, "batery,fcr,10")], "row 2: unknown resource 'batery'; did you mean battery"),
        ([(-1, 0, "battery,fcr,10")], "all of it is in the past"),
    ],
)
def test_a_manual_plan_that_cannot_be_carried_out_names_the_row_and_the_constraint(rows, message):
    with pytest.raises(BadInputError, match=message):
        manual(*rows)
