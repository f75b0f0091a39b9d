"""One HTML file with no script and no outside asset, so that it can be mailed, archived and printed."""

from functools import cache
from importlib.metadata import version

import jinja2

from tiepoint.audit.examine import Examined
from tiepoint.audit.findings import Fleet
from tiepoint.audit.report import chart
from tiepoint.audit.report.summary import FLEET_HEADINGS, beaten, deviation_in_words, fleet_row, sending
from tiepoint_proto.wording import distrust_in_words, duration_in_words, time_in_words

_MOST_WATERFALLS = 100


@cache
def templates(package: str = "tiepoint.audit.report") -> jinja2.Environment:
    """Those in `package`, which can extend base.html."""
    loaders = [jinja2.PackageLoader(name, ".") for name in (package, __package__)]
    found = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    found.filters |= {"time": time_in_words, "duration": duration_in_words, "g": "{:g}".format, "sending": sending}
    found.filters |= {"beaten": beaten, "distrust": distrust_in_words, "deviation": deviation_in_words}
    found.globals |= {"software": version("tiepoint"), "W": chart.WIDTH, "H": chart.HEIGHT}
    return found


def station_page(examined: Examined) -> str:
    numbered = [each for each in enumerate(examined.audit.commands, 1) if each[1].outcome != "refused"]
    telling = sorted(numbered, key=lambda each: (each[1].outcome == "met", -(each[1].settled_after_s or 0)))
    shown = sorted(telling[:_MOST_WATERFALLS], key=lambda each: each[0])
    return (
        templates()
        .get_template("station.html")
        .render(
            audit=examined.audit,
            chart=chart.chart_of(examined),
            waterfalls={number: (command, chart.waterfall(command)) for number, command in shown},
            left_out=len(numbered) - len(shown),
        )
    )


def fleet_page(fleet: Fleet) -> str:
    return (
        templates()
        .get_template("fleet.html")
        .render(fleet=fleet, headings=FLEET_HEADINGS, rows=list(map(fleet_row, fleet.stations)))
    )
