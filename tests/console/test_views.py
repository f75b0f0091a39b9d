from tests.audit.story import START
from tests.stations import make_station, with_devices
from tiepoint.arbiter.rules import Arbiter
from tiepoint.console import views
from tiepoint_proto.events import CommandConfirmed, Moment, Standing
from tiepoint_proto.state import State
from tiepoint_proto.vocabulary import OPERATOR, Command, Control


def test_a_grid_operators_percentages_of_the_installed_power_are_listed_among_the_claims():
    station = make_station(profile="loebau", device=with_devices(inverters=[{"rated_kw": 1500}] * 2))
    arbiter = Arbiter(station, Standing())
    for control, percent in (Control.LIMIT_PERCENT, 50), (Control.RIPPLE_PERCENT, 30):
        arbiter = arbiter.after(CommandConfirmed(Command(OPERATOR, control, percent), Moment(START, "a", 0)))
    state = State(station=station.id, at=START, target=arbiter.target, standing=arbiter.standing)
    assert [each.kw for each in views.detail(station, state).claims] == [900, 1500]
