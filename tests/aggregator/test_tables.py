"""Prices, forecasts, plans and series as people write them: the same as a clean file, or refused by name."""

from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from tests.aggregator.portfolios import BATTERY, T0, WIND, iso, portfolio_of
from tiepoint.aggregator.backtest.run import Recording
from tiepoint.aggregator.forecasting.quantiles import LEVELS, read_forecast
from tiepoint.aggregator.input_files import series_in
from tiepoint.aggregator.planning.manual import read_manual_plan
from tiepoint.aggregator.planning.prices import read_prices
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes

ATHENS = ZoneInfo("Europe/Athens")


@pytest.fixture
def saved(tmp_path):
    def save(*lines, encoding="utf-8"):
        (tmp_path / "table.csv").write_text("\n".join(lines), encoding=encoding)
        return tmp_path / "table.csv"

    return save


@pytest.fixture
def warnings():
    heard = []
    with notes.listening(heard.append):
        yield heard


def two_prices(head, first, second):
    return [head, f"{iso(0)};energy;{first}", f"{iso(1)};energy;{second}"]


@pytest.mark.parametrize(
    ("head", "first", "second"),
    [
        *((f"start;service;{price}", "2", "12,5") for price in ("price [ct/kWh]", "Preis in Cent/kWh", "price_ct_kwh")),
        ("start;service;price (c€/kWh)", "2", "12.5"),
        ("start;service;Price EUR/kWh", "0.02", "0.125"),
        ("start;service;price (€ per kWh)", "0,02", "0,125"),
        ("start;service;Price (EUR) per kWh", "0.02", "0.125"),
        ("start;service;price [€/MW per 4 h]", "80", "500"),
        ("start;service;price [EUR/MW/15min]", "5", "31.25"),
        *((f"start;service;price {unit}", "20", "125") for unit in ("[(EUR/MW)/h]", "(EUR/MWh, 60 min)", "[EUR/MW]")),
        ("start;service;price (EUR/MWh or EUR/MW/h)", "20", "125"),
        ("start;service;price (EUR/MWh excl. VAT)", "20", "125"),
        ("start;service;price\n-;;-", "20", "125"),
        ("start;service;price;;note", "20;7;a", "125;7;b"),
        ("start;service;price (day-ahead)", "20", "125"),
        ("start;service;price", "2 ct/kWh", "€125/MWh"),
        ("start;service;price", "20,00 €", "EUR 125"),
        ("start;service;price;Einheit", "2;ct/kWh", "125;EUR/MWh"),
        ("start;service;price;anything", "2;ct/kWh", "12.5;ct/kWh"),
        ("start;service;price\n;;ct/kWh", "2", "12.5"),
        ("start;service;price\n[UTC];[-];[ct/kWh]", "2", "12.5"),
        ("Prices for the 12 MW farm, in ct/kWh\n\nstart;service;price", "2", "12.5"),
        ("Unit:;ct/kWh\nstart;service;price (EUR)", "2", "12.5"),
        ("start;service;price", "2", "12.5\nAll prices in ct/kWh"),
        ("start;service;price", "20\nstart;service;price [ct/kWh]", "12.5"),
        ("ΕΝΑΡΞΗ;Υπηρεσία;Τιμή (€/kWh)", "0,02", "0,125"),
    ],
)
def test_a_unit_is_used_wherever_it_stands(saved, head, first, second):
    assert read_prices(saved(*two_prices(head, first, second)), UTC)["energy"].values[:, 0].tolist() == [20, 125]


@pytest.mark.parametrize(
    ("head", "cell", "message"),
    [
        ("start;service;price [DKK/MWh]", "1", "DKK/MWh, and no exchange rate"),
        ("start;service;price (p/kWh)", "1", "p/kWh, and no exchange rate"),
        ("start;service;price", "$20", r"\$, and no exchange rate"),
        ("start;service;price;currency", "1;PLN", "PLN, and no exchange rate"),
        ("All in CHF\nstart;service;price", "1", "CHF, and no exchange rate"),
        ("start;service;price [ct]", "1", "ct, which cannot be converted"),
        ("start;service;price [EUR/therm]", "1", "'EUR/therm' is not understood"),
        ("Prices in EUR/therm\nstart;service;price", "1", "'EUR/therm' is not understood"),
        ("start;service;price (x1000)", "1", "'x1000' is not understood"),
        ("start;service;price [EUR/MWh]", "2 ct/kWh", "in ct/kWh and in EUR/MWh"),
        ("Energy in ct/kWh, reserves in EUR/MW/h\nstart;service;price", "1", "in ct/kWh and in EUR/MW/h"),
        ("Scale: 0.01\nstart;service;price", "1", "a title says 'Scale: 0.01'"),
        ("start;service;price;factor", "1;10", "a multiplier is not applied"),
    ],
)
def test_a_unit_that_cannot_be_used_is_refused_by_name(saved, head, cell, message):
    with pytest.raises(BadInputError, match=message):
        read_prices(saved(*two_prices(head, cell, cell)), UTC)


def test_a_price_for_a_block_needs_to_say_so(saved):
    rows = ["2027-01-04 00:00-04:00,fcr,80", "2027-01-04 04:00-08:00,fcr,40"]
    with pytest.raises(BadInputError, match="could be for an hour or for the whole row"):
        read_prices(saved("start,service,price [EUR/MW]", *rows), UTC)
    assert read_prices(saved("start,service,price [EUR/MW/4h]", *rows), UTC)["fcr"].values[:, 0].tolist() == [20, 10]


def test_a_penalty_without_a_unit_has_that_of_the_price_and_says_so(saved, warnings):
    prices = read_prices(saved("start,service,price [ct/kWh],penalty", f"{iso(0)},energy,2,3"), UTC)
    assert prices["energy"].values.tolist() == [[20, 30]]
    assert "penalty names no unit" in warnings[0]


@pytest.mark.parametrize(
    ("head", "cells", "start"),
    [
        *(
            (head, "2027-01-04 {0:02}:00", "2027-01-03T23:00")
            for head in ("start (CET)", "Zeit MEZ/MESZ", "start_cet", "start [UTC+1]", "All times CET\nstart")
        ),
        *(
            (head, "2027-01-04 {0:02}:00", "2027-01-03T22:00")
            for head in ("start", "start (EET)", "start (CEST)", "start (local time)", "start Europe/Athens")
        ),
        ("start (GMT-05:00)", "2027-01-04 {0:02}:00", "2027-01-04T05:00"),
        ("Time zone: UTC\nstart", "2027-01-04 {0:02}:00", "2027-01-04T00:00"),
        ("Exported 3 January, 09:30 CET\nstart", "2027-01-04 {0:02}:00", "2027-01-03T22:00"),
        ("start (CET)", "2027-07-04 {0:02}:00", "2027-07-03T22:00"),
        ("start;tz", "2027-07-04 {0:02}:00;CET", "2027-07-03T23:00"),
        ("start", "2027-01-04 {0:02}:00 MEZ", "2027-01-03T23:00"),
        ("start", "2027-01-04 {0:02}:00 Europe/Lisbon", "2027-01-04T00:00"),
        ("start", "2027-01-04 {0:02}:00-05:00", "2027-01-04T05:00"),
        ("start (UTC)", "2027-01-04 {0:02}:00-{1:02}:00", "2027-01-04T00:00"),
        ("start (UTC)", "2027-01-04T{0:02}:00-{1:02}:00", "2027-01-04T00:00"),
        ("start (UTC)", "2027-01-04 {0:02}:00 – {0:02}:59", "2027-01-04T00:00"),
        ("start", "04.01.2027 {0:02}:00 - {1:02}:00 CET", "2027-01-03T23:00"),
        ("start", "2027-01-04 {0:02}:00-{1:02}:00+01:00", "2027-01-03T23:00"),
        ("start (UTC)", "2027-01-04 {0:02}-{1:02}", "2027-01-04T00:00"),
        ("Zeitzone: Berlin\nstart", "2027-01-04 {0:02}:00", "2027-01-03T23:00"),
        ("start", "04.01.2027 {0:02}:00-{1:02}:00 CET", "2027-01-03T23:00"),
        ("start (UTC)", "04.01.2027 {0:02}:00 - 04.01.2027 {1:02}:00", "2027-01-04T00:00"),
        ("start", "2027-01-04T{0:02}:00Z/2027-01-04T{1:02}:00Z", "2027-01-04T00:00"),
        ("date;time (UTC)", "2027-01-04;{0}:00", "2027-01-04T00:00"),
        ("Datum (UTC);von;bis", "4. Januar 2027;{0:02}:00;{1:02}:00", "2027-01-04T00:00"),
        ("Date (DD/MM/YYYY);Hour", "04/01/2027;{0:02}-{1:02}", "2027-01-03T22:00"),
        ("date;hour", "2027-01-04;{0}", "2027-01-03T22:00"),
        ("date;hour", "2027-01-04 {0:02}:00;{1}", "2027-01-03T22:00"),
    ],
)
def test_a_day_of_hours_however_its_times_are_written(saved, head, cells, start):
    rows = (f"{cells.format(hour, hour + 1)};energy;{hour}" for hour in range(24))
    energy = read_prices(saved(f"{head};service;price", *rows), ATHENS)["energy"]
    assert (energy.start, energy.every_s) == (datetime.fromisoformat(start + "Z").timestamp(), 3600)
    assert energy.values[:, 0].tolist() == list(range(24))


@pytest.mark.parametrize(
    "clocks",
    [
        ("01:00", "02:00", "02:00", "03:00"),
        ("01:00-02:00", "02:00-03:00", "02:00-03:00", "03:00-04:00"),
        ("01:00 - 02:00", "02:00 - 02:00", "02:00 - 03:00", "03:00 - 04:00"),
        ("01:00", "2A:00", "2B:00", "03:00"),
        ("01:00", "02:00 (CEST)", "02:00 (CET)", "03:00"),
    ],
)
def test_the_hour_that_october_repeats(saved, clocks):
    rows = (f"25.10.2026 {clock};energy;{number}" for number, clock in enumerate(clocks))
    energy = read_prices(saved("start (CET/CEST);service;price", *rows), UTC)["energy"]
    assert (energy.start, energy.every_s) == (datetime(2026, 10, 24, 23, tzinfo=UTC).timestamp(), 3600)
    assert energy.values[:, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("head", "cells", "message"),
    [
        ("Time zone: Pacific\nstart", ["2027-01-04 00:00"], "'Pacific' is not understood as a time zone"),
        ("start (PST)", ["2027-01-04 00:00"], "'PST' is not understood as a time zone"),
        ("time (hour ending)", ["2027-01-04 01:00"], "'hour ending' is not understood"),
        ("start (local time)", ["2027-01-04 00:00"], "'local time', and no place is known"),
        ("start (CET) (EET)", ["2027-01-04 00:00"], "in CET and in EET"),
        ("start", ["2027-01-04 00:00-01:00"], "could be an end or an offset"),
        ("date,hour", ["2027-01-04,1", "2027-01-04,2"], "could be its start or its end"),
        ("start", ["2027-01-04 00:00 - 00:15", "2027-01-04 01:00 - 01:15"], "has a gap from 2027-01-04 00:15"),
    ],
)
def test_a_time_that_could_be_two_is_refused(saved, head, cells, message):
    with pytest.raises(BadInputError, match=message):
        read_prices(saved(f"{head},service,price", *(f"{cell},energy,1" for cell in cells)), UTC)


def test_a_decimal_comma_that_splits_a_cell_is_refused(saved):
    with pytest.raises(BadInputError, match="row 2: it has more cells than there are headings"):
        read_prices(saved("start,service,price,penalty", f"{iso(0)},energy,20,5,0"), UTC)


def test_every_faulty_row_is_named(saved):
    file = saved("start,service,price", "soon,energy,1", f"{iso(1)},enrgy,1", f"{iso(2)},energy,much")
    with pytest.raises(BadInputError) as refusal:
        read_prices(file, UTC)
    assert [line.split(": ")[:2] for line in str(refusal.value).split("\n")] == [
        [str(file), f"row {number}"] for number in (2, 3, 4)
    ]


def test_each_sheet_is_read_in_its_own_units_and_what_is_not_used_is_named(tmp_path, warnings):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    day = datetime(2027, 1, 4)  # noqa: DTZ001
    for title, *rows in (
        ("Early", ["date", "from", "to", "service", "price", "Area"], [day, time(22), time(23), "energy", 20, "GR"]),
        ("Late", ["date", "from", "to", "service", "price"], [day, time(23), timedelta(1), "energy", 12.5]),
        ("Old", ["start", "service", "price"], [day, "energy", 1]),
    ):
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book["Late"]["E2"].number_format = '0.00 "ct/kWh"'
    book["Old"].sheet_state = "hidden"
    book.save(file := tmp_path / "prices.xlsx")
    energy = read_prices(file, UTC)["energy"]
    assert (energy.start, energy.values[:, 0].tolist()) == (T0 + 22 * 3600, [20, 125])
    assert [text.removeprefix(f"{file}: ") for text in warnings] == [
        "the sheet 'Sheet' is not used, as it lacks the headings start, service, price",
        "the sheet 'Old' is not used, as it is hidden",
        "these columns of the sheet 'Early' are not used: 'Area'",
    ]


@pytest.mark.parametrize(
    ("head", "cell"),
    [
        ("kw", "1500"),
        ("MW", "1.5"),
        ("Leistung in W", "1500000"),
        ("P_MW", "1.5"),
        ("Farm [MW]", "1.5"),
        ("kw", "1.5 MW"),
    ],
)
def test_a_history_is_in_kw(saved, head, cell):
    assert series_in(saved(f"start,{head}", f"{iso(0)},{cell}"), UTC, "kw").values.tolist() == [[1500]]


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("title", ["Period", "Interval,15 min", "Interval,hourly"])
def test_a_title_that_begins_like_the_headings_is_still_a_title(saved, title, separator):
    lines = (line.replace(",", separator) for line in (title, "start,kw", f"{iso(0)},5"))
    assert series_in(saved(*lines), UTC, "kw").values.tolist() == [[5]]


def test_energy_is_not_taken_for_power(saved):
    with pytest.raises(BadInputError, match="kWh, which cannot be converted to kW"):
        series_in(saved("start,Yield (kWh)", f"{iso(0)},5"), UTC, "kw")


def test_each_column_of_a_recording_has_its_own_unit(saved):
    file = saved("start,wind [MW],frequency (mHz),afrr [%]", f"{iso(0)},0.5,50100,40")
    assert Recording(file, portfolio_of(WIND), None).series.values.tolist() == [[500, 50.1, 0.4]]


def test_quantiles_have_the_unit_of_the_forecast_and_a_slip_of_it_is_warned_of(saved, warnings):
    quantiles, row = ",".join(f"q{level:g}" for level in LEVELS), ",".join(["2027-01-04 02:00", *["0.5"] * 22])
    forecast = read_forecast(saved(f"start (EET),forecast [MW],{quantiles}", row), pytest.fail, power_kw=1000)
    assert (forecast.start, forecast.values.tolist(), warnings) == (T0, [[500] * 22], [])
    read_forecast(saved(f"start,forecast,{quantiles}", row), pytest.fail, power_kw=1000)
    assert "highest value is 0.5 kW, for a resource of 1000 kW" in warnings[0]


def test_a_manual_plan_takes_spans_and_megawatts():
    plan = read_manual_plan(
        "start,resource,service,MW\n2027-01-04 23:00-24:00,battery,fcr,0.3", portfolio_of(BATTERY), None, {}
    )
    assert [step.offers["fcr_up"] for step in plan.steps] == [300] * 4
