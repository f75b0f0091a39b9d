"""A plan that a person gives: rows of `start, resource, service, kw`, and optionally `end`."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tiepoint.aggregator.dispatch.merit_order import View
from tiepoint.aggregator.planning.checker import violations
from tiepoint.aggregator.planning.outlook import Outlook, charge_of, limits_over
from tiepoint.aggregator.planning.planner import merit_order
from tiepoint.aggregator.planning.prices import product_in
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.aggregator.series import TIME_HEADINGS, minute, times_in
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.sheets import Row, Sheet, plain
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.market import PRODUCTS, RESERVES, Asset, Duties, Service
from tiepoint_proto.plans import MOST_STEPS, STEP_H, STEP_S, Plan, Step

_COLUMNS = {"start": TIME_HEADINGS, "end": ("to", "until"), "resource": (), "service": (), "kw": ("power", "amount")}

Cells = dict[float, dict[tuple[str, Service], tuple[float, int]]]
"""By step, resource and service: the kW, and the row that says so."""


def read_manual_plan(
    source: Path | str, portfolio: Portfolio, now: float | None, views: Mapping[str, View], before: Plan | None = None
) -> Plan:
    """Steps that are over are left out. A later start takes its states of charge from the plan `before`."""
    cells = _cells(Sheet(source, _COLUMNS, ("start", "resource", "service", "kw")), portfolio)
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
        rows = sorted({row for (name, _), (_, row) in cells[starts[index]].items() if name in named})
        where = f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows))}: " if rows else ""
        raise BadInputError(f"{where}{who} at {minute(starts[index])}: {constraint}")
    return plan


def _cells(sheet: Sheet, portfolio: Portfolio) -> Cells:
    def key(row: Row) -> tuple[str, str]:
        return plain(sheet.cell(row, "resource")), product_in(sheet, row)

    starts, cells = times_in(sheet, "start", portfolio.zone, key), Cells()
    ends = times_in(sheet, "end", portfolio.zone, key) if "end" in sheet.headings else {}
    for row in sheet.rows:
        where, start, product = f"row {row.number}", starts[row.number], product_in(sheet, row)
        name = choose(sheet.cell(row, "resource")[:70], (each.id for each in portfolio.resources), where, "resource")
        end, kw = ends.get(row.number, start + STEP_S), sheet.number(row, "kw")
        if start % STEP_S or end % STEP_S or not start < end <= min(starts.values()) + MOST_STEPS * STEP_S:
            raise BadInputError(
                f"{where}: a row runs from one quarter of an hour to a later one, within a plan of 48 h"
            )
        if abs(kw) > 1e9 or (kw < 0 and product != Service.ENERGY):
            raise BadInputError(f"{where}: {kw:g} kW is out of range; a reserve is positive, also a downward one")
        for t in map(float, range(int(start), int(end), STEP_S)):
            for service in PRODUCTS.get(product, (Service.ENERGY,)):
                _, first = cells.setdefault(t, {}).setdefault((name, service), (kw, row.number))
                if first != row.number:
                    raise BadInputError(f"{where}: {service} of {name} at {minute(t)} is in row {first} too; keep one")
    for t in sorted(cells)[1:]:
        if t - STEP_S not in cells:
            row_number = min(number for _, number in cells[t].values())
            raise BadInputError(f"row {row_number}: there is a gap before {minute(t)}; fill it, with 0 kW if need be")
    return cells
