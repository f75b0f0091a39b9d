"""Everything that the surface is read from by an internal name. When code moves, only this file follows it."""

from tiepoint.aggregator.backtest.run import Backtest
from tiepoint.aggregator.forecasting.forecaster import Score
from tiepoint.aggregator.portfolio import Portfolio
from tiepoint.audit.findings import Audit, Fleet
from tiepoint.audit.history import Alternative
from tiepoint.audit.report.sheet import COLUMNS
from tiepoint.cli.app import app
from tiepoint.commissioning.procedure import Procedure
from tiepoint.console.app import application
from tiepoint.console.views import Detail, Summary
from tiepoint.devices.survey import Surveyed
from tiepoint.runtime.fleet.access import AnyAct, TokenMade
from tiepoint.runtime.otlp import METRICS
from tiepoint.stack.data_folder import DataFolder, Running
from tiepoint_proto.device_model import DeviceModel
from tiepoint_proto.events import KINDS, Envelope
from tiepoint_proto.plans import Plan
from tiepoint_proto.profile import Profile
from tiepoint_proto.state import State
from tiepoint_proto.station import Station
from tiepoint_proto.subjects import subject

__all__ = ["COLUMNS", "KINDS", "METRICS", "DataFolder", "Envelope", "app", "application", "subject"]

FILES = {
    "station": (Station, ("profile", "models")),
    "profile": (Profile, ()),
    "device-model": (DeviceModel, ()),
    "portfolio": (Portfolio, ()),
    "steps": (Procedure, ()),
}
"""The struct that checks each kind of file, and those of its fields that the file does not spell out."""

_NOT_OF_A_TOKEN = ("sha256", "token_sha256", "v")
PRINTED = {
    "json audit": (Audit, ()),
    "json audit(every-station)": (Fleet, ()),
    "json backtest": (Backtest, ()),
    "json forecast.scores": (list[Score], ()),
    "json plan": (Plan, ()),
    "json read": (list[Surveyed], ()),
    "json replay(--at)": (State, ("settings",)),
    "json replay(--what-if).decisions": (list[Alternative], ()),
    "json status": (Running, ("pid", "nats_url", "db_url")),
    "json status.fleet[]": (Summary, ()),
    "json status(one-station).fleet[]": (Detail, ()),
    "json token-list[]": (TokenMade, _NOT_OF_A_TOKEN),
    "json token-log[]": (AnyAct, _NOT_OF_A_TOKEN),
}
"""The struct that `--json` prints at each place, and those of its fields that are not described there.

`verify` and the audit's route give what `audit` does. `settings` is described with the event `station_configured`,
and the timeline of `replay` is a list of events.
"""
