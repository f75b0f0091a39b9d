"""An order by telephone, from the route to the audit."""

from tests.audit.story import Story
from tests.iec104 import until
from tiepoint_proto.events import CommandConfirmed, RequestReceived
from tiepoint_proto.vocabulary import BY_TELEPHONE, OPERATOR, Command, Control
from tiepoint_proto.wording import event_in_words

ROUTE, ORDER = "/stations/demo/telephone-order", {"percent": 30, "caller": "control room, desk 2"}


async def test_only_an_administrator_enters_an_order_and_the_record_names_both(rig):
    await rig.start("console", "arbiter", profile="loebau")
    ada, trader = await rig.client("Ada", "administrator"), await rig.client("Trader", "party", party="trader")

    async def limit_is(kw, party):
        return ((target := await rig.target()).limit_kw, target.set_by) == (kw, party)

    assert (await trader.put(ROUTE, json=ORDER)).status_code == 403
    for wrong in {"percent": 101}, {"percent": "30"}, {"caller": " "}:
        assert (await ada.put(ROUTE, json=ORDER | wrong)).status_code == 400
    assert (await ada.put(ROUTE, json=ORDER)).status_code == 200
    await until(lambda: limit_is(600, OPERATOR))
    (request,) = await rig.events(RequestReceived)
    assert (
        event_in_words(request)
        == "operator: limit 30 % (by telephone), ordered by control room, desk 2 and entered by Ada"
    )
    assert (await ada.put(ROUTE, json=ORDER | {"percent": 100})).status_code == 200
    await until(lambda: limit_is(None, None))


async def test_a_profile_without_such_orders_refuses_one(rig):
    await rig.start("console")
    assert (await (await rig.client("Ada", "administrator")).put(ROUTE, json=ORDER)).status_code == 400


async def test_an_order_is_judged_and_the_next_limit_over_the_link_replaces_it():
    story, order = Story(profile="loebau"), Command(OPERATOR, Control.LIMIT_PERCENT, 30, BY_TELEPHONE)
    story.tell(
        CommandConfirmed(order, story.now), story.post(RequestReceived(order, by="Ada", caller="control room, desk 2"))
    )
    story.meter(595, 70)
    story.command(Control.LIMIT_PERCENT, 50)
    story.meter(995, 70)
    audit = await story.audit()
    assert (audit.verdict, audit.commands[0].outcome, story.arbiter.target.limit_kw) == ("pass", "met", 1000)
    assert audit.commands[0].notes == ["control room, desk 2 ordered it by telephone; Ada entered it."]
