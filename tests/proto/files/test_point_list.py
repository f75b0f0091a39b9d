"""An operator's list as it is sent: its names, units and scales are used, or refused by name."""

import pytest

from tests.stations import TOKEN
from tiepoint.simulator.demo.station import station_text
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files import notes
from tiepoint_proto.station_file import load_stations


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", profile=""):
        (tmp_path / "points.csv").write_text(text, encoding=encoding)
        (tmp_path / "own.toml").write_text(f'point_list = "points.csv"\n{profile}')
        (tmp_path / "plant.toml").write_text(station_text(TOKEN).replace('"hedno"', '"own.toml"'))
        return load_stations(tmp_path / "plant.toml")[0].profile.points[0]

    return read


@pytest.fixture
def warnings():
    heard = []
    with notes.listening(heard.append):
        yield heard


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("Wirkleistung Übergabe", each) for each in ("cp1252", "cp850", "utf-16", "utf-16-le")),
        ("Tür öffnen", "mac-roman"),
        *(("Ενεργός ισχύς", each) for each in ("cp1253", "iso-8859-7", "utf-16-be", "utf-8-sig")),
        *((name, "cp1252") for name in ("Größe", "Töötav võimsus", "Außen °C", "Qualità è buona", "Fläche m²")),
        *((name, "cp1253") for name in ("cos φ", "ΙΣΧΥΣ P", "Τάση L1-L2", "Άνοιγμα Α/Δ")),  # noqa: RUF001
    ],
)
def test_a_name_keeps_its_letters(read, warnings, name, encoding):
    assert read(f"IOA;Type;Name\n1;13;{name}", encoding).name == name
    assert any("it is read as" in text for text in warnings) == (not encoding.startswith("utf"))


@pytest.mark.parametrize(
    ("headings", "cells", "scale"),
    [
        *((heading, "MW", 1000) for heading in ("Engineering unit", "Eng. Units", "Maßeinheit", "ΜΟΝΑΔΑ", "Whatever")),
        *(("Unit", unit, scale) for unit, scale in (("W", 0.001), ("[MW]", 1000), ("0,1 MW", 100), ("Megawatt", 1000))),
        *((f"Unit;{name}", "MW;0,1", 100) for name in ("Scaling factor", "Multiplier", "Resolution", "Συντελεστής")),
        *(("Unit;Scale", f"MW;{cell}", 100) for cell in ("1/10", "x0.1", "10^-1", "0.1 MW")),
        ("Unit;Divisor", "MW;10", 100),
        ("Factor;Divisor", "5;10", 0.5),
        ("Scale;Resolution", "2;16 bit", 2),
        ("Scale [MW]", "0.1", 100),
        ("One count", "10 W", 0.01),
        ("Name", "Active power [MW]", 1000),
        ("Name", "Wirkleistung in MW", 1000),
        ("Name", "Feeder (2 MW)", 1),
        ("Remark", "-\nAll powers in MW", 1000),
        ("Remark", "-\nMW und Meldungen", 1),
    ],
)
def test_a_unit_or_a_scale_is_used_under_any_heading(read, headings, cells, scale):
    assert read(f"IOA;Type;Meaning;{headings}\n1;13;active_power;{cells}").scale == pytest.approx(scale)


@pytest.mark.parametrize(
    ("meaning", "unit", "scale"),
    [
        ("reactive_power", "MVAr", 1000),
        ("voltage_12", "V", 0.001),
        ("current_1", "mA", 0.001),
        ("frequency", "MHZ", 0.001),
        ("power_factor", "%", 0.01),
        ("power_factor", "cos φ", 1),
        ("state_of_charge", "p.u.", 100),
        ("wind_speed", "km/h", 1 / 3.6),
        ("input:apparent", "MVA", 1000),
        ("input:oil", "bar", 1),
    ],
)
def test_a_unit_is_converted_to_that_of_the_meaning(read, meaning, unit, scale):
    assert read(f"IOA;Type;Meaning;Unit\n1;13;{meaning};{unit}").scale == pytest.approx(scale)


@pytest.mark.parametrize(
    ("headings", "cells", "message"),
    [
        ("Unit", "kV", "is in kV, which cannot be converted to kW"),
        ("Unit", "furlong", "the unit 'furlong' is not understood"),
        ("Unit;Name", "kW;Power [MW]", "in kW and in MW"),
        ("Unit;Einheit", "kW;MW", "two columns stand for unit"),
        ("Scale;Resolution", "1;0.1", "the scale and the resolution disagree"),
        ("Gain", "10", "some makers multiply by it and others divide"),
        ("Offset", "4", "the offset is 4"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(read, headings, cells, message):
    with pytest.raises(BadInputError, match=message):
        read(f"IOA;Type;Meaning;{headings}\n1;13;active_power;{cells}")


def test_an_emptied_scale_does_not_become_one_without_a_word(read, warnings):
    head = "IOA;Type;Meaning;Unit;Scale\n"
    with pytest.raises(BadInputError, match="its scale is empty in row 2"):
        read(head + "1;11;voltage_12;kV;")
    assert read(head + "1;11;voltage_12;kV;", profile="[points.1]\nscale = 0.01").scale == 0.01
    assert read(head + "1;11;active_power;kW;").scale == 1
    assert "has no scale, so one count is 1 kW" in warnings[0]
