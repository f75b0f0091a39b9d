"""The MMS server as a function of bytes. It may refuse them, but only in the protocol's own ways."""

import pickle

from tests.gateway.iec61850 import bench as mms
from tests.gateway.iec61850.bench import BRCB, CURVE, LOCAL, URCB, Bench, Bits
from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.orders import Outcome
from tiepoint.gateway.iec61850.session import Session

BETWEEN_PDUS = b"\xff\xfe\xfd"
_CLIENTS_OWN_REJECT = b"\xa4"
_FRESH = pickle.dumps(Bench())
"""To build one for each input would take most of the time."""


def mms_connection(data):
    """The whole stream of a connection, with the layers below MMS."""
    bench = pickle.loads(_FRESH)
    session = Session(bench.ied, "10.0.0.1")
    session.receive(data)
    while session.serve_next(bench.now):
        while session.order:
            session.conclude_order(Outcome.STORED, bench.now)
    session.close("the client closed the connection", bench.now)


def mms_requests(data):
    """PDUs in an association. Each gets one answer, and nothing that is sent is longer than was agreed."""
    bench = pickle.loads(_FRESH)
    client = bench.connect(pdu_size=300)
    for number, pdu in enumerate(data[:60_000].split(BETWEEN_PDUS)[:20]):
        if client.session.is_associated:
            client.feed(mms.framed(pdu))
            while client.session.order:
                client.session.conclude_order([*Outcome][number % 3], bench.now)
            bench.show("local_mode", number % 2)
            bench.wait(0.1)
            client.reports()
            assert len(client.answers) == 1 or (pdu.startswith(_CLIENTS_OWN_REJECT) and not client.answers)
            client.answers.clear()
    client.drop()


_POINTS = f"{CURVE}$crvPts"
_SERVICES = [
    [mms.name_list(0, "PLANT", after="LLN0"), mms.describe(LOCAL), ber.encode(0x82), ber.encode(0x80, b"\0")],
    [mms.read(LOCAL, (_POINTS, range(2), "xVal"), (_POINTS, ...)), mms.read_set("PLANT/LLN0$Goose")],
    [mms.write(((_POINTS, 1), (95.0, 5.0)), (CURVE, (2, mms.PAIRS[:2])))],
    [
        mms.write(("PLANT/DRCC1$CO$OutWSet$Oper", mms.oper((50.0,)))),
        mms.write(("PLANT/DRCC1$CO$WEna$Oper", mms.oper(True))),
    ],
    [
        mms.define("@Set", LOCAL, (_POINTS, 1)),
        mms.write((f"{URCB}$DatSet", "@Set"), (f"{URCB}$OptFlds", Bits("0111110010")), (f"{URCB}$RptEna", True)),
        mms.members_of("@Set"),
        mms.delete("@Set"),
    ],
    [
        mms.write((f"{BRCB}$EntryID", bytes(8)), (f"{BRCB}$IntgPd", 100), (f"{BRCB}$ResvTms", 5)),
        mms.write((f"{BRCB}$RptID", "id"), (f"{BRCB}$RptEna", True), (f"{BRCB}$GI", True)),
    ],
]
_PDUS = [[mms.confirmed(number, service) for number, service in enumerate(services)] for services in _SERVICES]
SEEDS = {
    mms_connection: [
        mms.greeting(400) + b"".join(map(mms.framed, [*pdus, ber.encode(0x8B)])) + mms.message(b"\x09\0")
        for pdus in _PDUS
    ],
    mms_requests: [BETWEEN_PDUS.join(pdus) for pdus in _PDUS],
}
