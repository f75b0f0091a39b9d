"""A plan that a person gives: rows of `start, resource, service, kw`, and optionally `end`."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tiepoint.aggregator.dispatch.merit_order import View
from tiepoint.aggregator.planning.checker import violations
from tiepoint.aggregator.planning.outlook import Outlook, charge_of, limits_over
from tiepoint.aggregator.planning.planner import merit_order
from tiepoint.aggregator.planning.prices import SERVICE, product_in
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.aggregator.series import SHARED_COLUMNS, minute
from tiepoint.aggregator.table_times import START, times_in
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.headings import Column, plain
from tiepoint_proto.files.quantities import Quantities
from tiepoint_proto.files.sheets import Row, Sheet, read_table
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.market import PRODUCTS, RESERVES, Asset, Duties, Service
from tiepoint_proto.plans import MOST_STEPS, STEP_H, STEP_S, Plan, Step

_COLUMNS = SHARED_COLUMNS | {
    "start": START,
    "resource": Column(("ressource", "anlage", "πόρος")),
    "service": SERVICE,
    "kw": Column(("power", "amount", "mw", "leistung", "ισχύς")),
}

Cells = dict[float, dict[tuple[str, Service], tuple[float, Row]]]
"""By step, resource and service: the kW, and the row that says so."""


def read_manual_plan(
    source: Path | str, portfolio: Portfolio, now: float | None, views: Mapping[str, View], before: Plan | None = None
) -> Plan:
    """Steps that are over are left out. A later start takes its states of charge from the plan `before`."""
    with read_table(source, _COLUMNS, ("start", "resource", "service", "kw")) as sheet:
        return _plan(_cells(sheet, portfolio), portfolio, now, views, before)


def _plan(
    cells: Cells, portfolio: Portfolio, now: float | None, views: Mapping[str, View], before: Plan | None
) -> Plan:
    starts = np.array([t for t in sorted(cells) if now is None or t + STEP_S > now])
    if not len(starts):
        raise BadInputError("all of it is in the past")
    earlier = before.step_at(starts[0] - STEP_S) if before and starts[0] > (now or 0) else None
    charges = {each.id: charge_of(views.get(each.id), each.state_of_charge) for each in portfolio.of(Asset.STORAGE)}
    if earlier:
        charges = {name: earlier.state_of_charge.get(name, charge) for name, charge in charges.items()}
    possible_kw = {each.id: np.full((1, len(starts)), each.power_kw) for each in portfolio.resources}
    outlook = Outlook(starts, {}, possible_kw, limits_over(portfolio, starts, {}), dict(charges), {})
    plan = Plan(method="manual", merit_order=merit_order(portfolio), steps=[])
    for t in starts:
        step = Step(datetime.fromtimestamp(t, UTC))
        for each in portfolio.resources:
            own = {service.value: kw for (name, service), (kw, _) in cells[t].items() if name == each.id}
            step.duties[each.id] = Duties(**own)
            if each.asset is not Asset.GENERATION:
                step.power_kw[each.id] = own.get(Service.ENERGY, 0)
            if each.id in charges:
                charges[each.id] -= each.drawn(step.power_kw[each.id], STEP_H)
        step.offers = {s: kw for s in RESERVES if (kw := sum(each.kw(s) for each in step.duties.values()))}
        step.state_of_charge = dict(charges)
        plan.steps.append(step)
    for index, who, constraint in violations(portfolio, outlook, plan):
        named = {who, *(each.id for each in portfolio.sites.get(who, ()))}
        rows = sorted({row.number for (name, _), (_, row) in cells[starts[index]].items() if name in named})
        where = f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows))}: " if rows else ""
        raise BadInputError(f"{where}{who} at {minute(starts[index])}: {constraint}")
    return plan


def _cells(sheet: Sheet, portfolio: Portfolio) -> Cells:
    times = times_in(
        sheet, "start", portfolio.zone, lambda row: (plain(row.cell("resource")), plain(row.cell("service")))
    )
    latest_end = min(each.start for each in times.values()) + MOST_STEPS * STEP_S
    quantities, cells = Quantities(sheet), Cells()

    def enter(row: Row) -> None:
        where, product = row.place, product_in(row)
        name = choose(row.cell("resource")[:70], (each.id for each in portfolio.resources), where, "resource")
        start, end = times[row].start, times[row].end or times[row].start + STEP_S
        kw = quantities.read(row, "kw", "kW", *["kvar"] * (product == Service.VOLTAGE)).value
        if times[row].end is None and row.header.of("end"):
            raise BadInputError(f"{where}: its end is empty")
        if start % STEP_S or end % STEP_S or not start < end <= latest_end:
            raise BadInputError(
                f"{where}: a row runs from one quarter of an hour to a later one, within a plan of 48 h"
            )
        if abs(kw) > 1e9 or (kw < 0 and product != Service.ENERGY):
            raise BadInputError(f"{where}: {kw:g} kW is out of range; a reserve is positive, also a downward one")
        for t in map(float, range(int(start), int(end), STEP_S)):
            for service in PRODUCTS.get(product, (Service.ENERGY,)):
                _, first = cells.setdefault(t, {}).setdefault((name, service), (kw, row))
                if first is not row:
                    raise BadInputError(
                        f"{where}: {service} of {name} at {minute(t)} is in {first.place} too; keep one"
                    )

    sheet.each(enter)
    for t in sorted(cells)[1:]:
        if t - STEP_S not in cells:
            _, row = next(iter(cells[t].values()))
            raise BadInputError(f"{row.place}: there is a gap before {minute(t)}; fill it, with 0 kW if need be")
    return cells
