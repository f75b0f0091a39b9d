"""The printable protocol of a rehearsal, with the sheet for the declaration of conformity."""

from datetime import UTC, datetime

from tiepoint.audit.report.page import templates
from tiepoint.commissioning import chart
from tiepoint.commissioning.nameplates import Nameplate
from tiepoint.commissioning.procedure import Procedure
from tiepoint.commissioning.rehearsal import Rehearsal


def protocol_page(rehearsal: Rehearsal, procedure: Procedure, nameplates: list[Nameplate], *, simulated: bool) -> str:
    station = rehearsal.session.station
    plant, reactive = station.plant, station.reactive
    settings = {
        "max_power": f"{plant.max_power_kw:g} kW",
        "nominal_voltage": f"{plant.nominal_voltage_kv:g} kV",
        "max_reactive": f"{reactive.max_percent * station.base_kw() / 100:g} kvar",
        "min_cos_phi": f"{reactive.min_cos_phi:g}",
    }
    sheet = [
        (line, settings.get(line.setting or "", ""), rehearsal.notes.get(line.label, "")) for line in procedure.declared
    ]
    return (
        templates(__package__)
        .get_template("protocol.html")
        .render(
            rehearsal=rehearsal,
            station=station,
            master=rehearsal.session.master,
            of_steps=len(procedure.steps),
            sheet=sheet,
            nameplates=nameplates,
            charts=[chart.chart_of(outcome, rehearsal.session) for outcome in rehearsal.outcomes],
            W=chart.WIDTH,
            H=chart.HEIGHT,
            simulated=simulated,
            now=datetime.now(UTC),
        )
    )
