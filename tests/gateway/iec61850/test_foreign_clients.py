"""The server on its socket, against clients that this project did not write, with tshark as the witness."""

import asyncio
from collections import defaultdict

import pytest
from hat.drivers import iec61850 as hat
from hat.drivers import mms as hat_mms
from hat.drivers import net

from tests.gateway.iec61850.bench import greeting, tshark
from tests.iec104 import until
from tiepoint.gateway.iec61850.session import Session
from tiepoint.runtime.log.command_intake import CommandIntake, InDoubtError
from tiepoint_proto.events import CommandConfirmed

iec61850 = pytest.importorskip("iec61850")
FC, Attribute = iec61850.FC, hat.RcbAttrType
STATUS = hat.StructValueType(
    [("stVal", hat.BasicValueType.BOOLEAN), ("q", hat.AcsiValueType.QUALITY), ("t", hat.AcsiValueType.TIMESTAMP)]
)
SWITCHES = [
    hat.DataRef("DERPLANT", node, "ST", (name,))
    for node, name in (("DRCC1", "WEna"), ("DRCC1", "VArEna"), ("DRCC1", "PFEna"), ("FMAR1", "ModEna"))
]
BRCB = hat.RcbRef("DERPLANT", "LLN0", hat.RcbType.BUFFERED, "brcbStates02")
URCB = hat.RcbRef("DERPLANT", "LLN0", hat.RcbType.UNBUFFERED, "urcbMeasurements02")
INITIATE_RESPONSE = b"\xa9"


@pytest.fixture
def traffic(monkeypatch):
    """What each session gets and gives."""
    recorded, receive, take_output = defaultdict(list), Session.receive, Session.take_output

    def receiving(session, octets):
        recorded[session].append((True, octets))
        receive(session, octets)

    def giving(session):
        recorded[session].append((False, octets := take_output(session)))
        return octets

    monkeypatch.setattr(Session, "receive", receiving)
    monkeypatch.setattr(Session, "take_output", giving)
    return recorded.values()


async def hat_client(rig, reports, **options):
    client = await hat.connect(
        net.TcpAddress("127.0.0.1", rig.station.operator.listen.port),
        data_value_types=dict.fromkeys(SWITCHES, STATUS),
        report_data_refs={"switches": SWITCHES},
        report_cb=reports.append,
        **options,
    )
    rig.push_async_callback(client.async_close)
    return client


async def set_block(client, block, **values):
    """The refusals."""
    results = await client.set_rcb_attrs(block, [(Attribute(name), value) for name, value in values.items()])
    return [each for each in results.values() if each]


async def test_the_foreign_clients_use_each_function_and_tshark_has_no_complaint(rig, traffic):
    await rig.start(profile="enel")
    operator = await rig.operator()
    await operator.reads("echo:limit_on", 0)
    await hat_resumes_buffered_reports_of_its_own_data_set(rig, operator)
    await hat_gets_segments_and_integrity_reports_of_a_data_set_of_its_association(rig)
    await hat_browses_with_a_small_pdu_size(rig)
    await iec61850_changes_one_point_of_a_curve_and_writes_a_data_set(rig, operator.master.client)
    await iec61850_joins_segments_and_concludes(rig)
    decoded, complaints = tshark(traffic)
    assert complaints == []
    assert len(decoded) > 50


async def hat_resumes_buffered_reports_of_its_own_data_set(rig, operator):
    reports, data_set = [], hat.PersistedDatasetRef("DERPLANT", "LLN0", "Switches")
    client = await hat_client(rig, reports)
    assert await set_block(client, BRCB, DatSet=data_set) == [hat.ServiceError.PARAMETER_VALUE_INCONSISTENT]
    assert await client.create_dataset(data_set, SWITCHES) is None
    assert await client.create_dataset(data_set, SWITCHES) is hat.ServiceError.INSTANCE_IN_USE
    assert await set_block(client, BRCB, RptID="switches", DatSet=data_set, ResvTms=60, RptEna=True, GI=True) == []
    last_entry = (await until(lambda: reports))[-1].entry_id
    await client.async_close()
    for value in 1, 0:
        assert await operator.sets("limit_on", value)
        await operator.is_told("echo:limit_on", value)

    client = await hat_client(rig, reports := [])
    assert list(await client.get_dataset_data_refs(data_set)) == SWITCHES
    assert await set_block(client, BRCB, EntryID=b"unknown!") == [hat.ServiceError.PARAMETER_VALUE_INCONSISTENT]
    assert await set_block(client, BRCB, EntryID=last_entry, RptEna=True) == []
    await until(lambda: len(reports) == 2)
    told = [(each.sequence_number, each.buffer_overflow, each.data[0].value["stVal"]) for each in reports]
    assert told == [(0, False, True), (1, False, False)]

    assert await set_block(client, BRCB, RptEna=False) == []
    assert await set_block(client, BRCB, EntryID=b"unknown!", RptEna=True) != []
    await until(lambda: len(reports) == 5)
    assert [each.buffer_overflow for each in reports[2:]] == [True, False, False]

    assert await client.delete_dataset(data_set) is hat.ServiceError.FAILED_DUE_TO_SERVER_CONSTRAINT
    assert await set_block(client, BRCB, RptEna=False, PurgeBuf=True) == []
    assert await client.get_rcb_attrs(BRCB, [Attribute.ENTRY_ID]) == {Attribute.ENTRY_ID: bytes(8)}
    assert await set_block(client, BRCB, DatSet=None) == []
    assert await client.delete_dataset(data_set) is None


async def hat_gets_segments_and_integrity_reports_of_a_data_set_of_its_association(rig):
    reports, data_set = [], hat.NonPersistedDatasetRef("Mine")
    client = await hat_client(rig, reports, local_detail_calling=200)
    assert await client.create_dataset(data_set, SWITCHES) is None
    assert await set_block(client, URCB, RptID="switches", DatSet=data_set, BufTm=20, IntgPd=100, RptEna=True) == []
    await until(lambda: len(reports) >= 4)
    assert [(each.sequence_number, each.subsequence_number, each.more_segments_follow) for each in reports[:4]] == [
        (0, 0, True),
        (0, 1, False),
        (1, 0, True),
        (1, 1, False),
    ]
    assert [(each.ref, each.reasons) for report in reports[:2] for each in report.data] == [
        (ref, {hat.Reason.INTEGRITY}) for ref in SWITCHES
    ]
    await client.async_close()


async def hat_browses_with_a_small_pdu_size(rig):
    address = net.TcpAddress("127.0.0.1", rig.station.operator.listen.port)
    connection = await hat_mms.connect(address, local_detail_calling=256)
    rig.push_async_callback(connection.async_close)
    ask, scope = connection.send_confirmed, hat_mms.DomainSpecificObjectScope("DERGEN")
    assert await ask(hat_mms.StatusRequest()) == hat_mms.StatusResponse(0, 0)
    assert (await ask(hat_mms.IdentifyRequest()))[:2] == ("Tiepoint", "enel")
    pages = [await ask(hat_mms.GetNameListRequest(hat_mms.ObjectClass.NAMED_VARIABLE, scope, None))]
    while pages[-1].more_follows:
        after = pages[-1].identifiers[-1]
        pages.append(await ask(hat_mms.GetNameListRequest(hat_mms.ObjectClass.NAMED_VARIABLE, scope, after)))
    assert (len(pages) > 3, pages[0].identifiers[0], pages[-1].identifiers[-1]) == (True, "DRCT1", "MMXU1$ST$Beh$t")

    def describe(item):
        return ask(hat_mms.GetVariableAccessAttributesRequest(hat_mms.DomainSpecificObjectName("DERPLANT", item)))

    assert await describe("LLN0") is hat_mms.ServiceError.PDU_SIZE
    assert await describe("Nothing") is hat_mms.AccessError.OBJECT_NON_EXISTENT
    assert (await describe("FMAR1$SP$PairArr$crvPts")).type_description.number_of_elements == 10


async def iec61850_changes_one_point_of_a_curve_and_writes_a_data_set(rig, client):
    points, data_set = "DERPLANT/FMAR1.PairArr.crvPts", "DERPLANT/LLN0.Length"
    await client.write(points, FC.SP, [95.0, 5.0], array_index=1)
    await client.write(points, FC.SP, -30.0, array_index=2, component="yVal")
    assert await client.read(points, FC.SP, array_index=2) == [108, -30]
    with pytest.raises(iec61850.IedError):
        await client.write(points, FC.SP, 80.0, array_index=2, component="xVal")
    members = [iec61850.DataSetMember("DERPLANT/FMAR1.PairArr.numPts", FC.SP)]
    # This client takes the standard's response to its own definition for a fault, so the other makes the data set.
    number_of_points = hat.DataRef("DERPLANT", "FMAR1", "SP", ("PairArr", "numPts"))
    maker = await hat_client(rig, [])
    assert await maker.create_dataset(hat.PersistedDatasetRef("DERPLANT", "LLN0", "Length"), [number_of_points]) is None
    assert (await client.get_data_set_directory(data_set)).members == members
    await client.set_data_set_values(data_set, [3])
    assert await client.get_data_set_values(data_set) == [3]
    assert await client.delete_data_set(data_set)

    async def last_curve():
        return (await rig.events(CommandConfirmed))[-1].command.curve == ((90, 48), (95, 5), (108, -30))

    await until(last_curve)
    assert await client.read_int32("DERPLANT/XCBR1.Pos.ctlModel", FC.CF) == 0
    assert await client.read_string("DERGEN/LLN0.NamPlt.ldNs", FC.EX) == "IEC 61850-7-4:2007B"


async def iec61850_joins_segments_and_concludes(rig):
    client, reports = await iec61850.IedConnection.connect(str(rig.station.operator.listen), local_max_pdu_size=512), []
    block = await client.get_rcb_values("DERPLANT/LLN0$RP$urcbMeasurements03")
    await client.install_report_handler(block.object_reference, reports.append, rpt_id=block.rpt_id)
    block.rpt_ena = True
    await client.set_rcb_values(block, iec61850.RcbWriteMask.fields("rpt_ena"))
    await client.trigger_gi(block.object_reference)

    async def has_every_member():
        await client.poll_reports(20)
        return any(all(each.reason.general_interrogation for each in report.entries) for report in reports)

    await until(has_every_member)
    await client.disconnect()


@pytest.mark.parametrize(("t3", "is_listening"), [("20s", False), ("1ms", True)], ids=["polling", "listening"])
async def test_a_busy_client_keeps_its_connection_and_an_idle_one_makes_room(rig, t3, is_listening):
    await rig.start(profile="enel", operator={"max_connections": 2, "t3": t3})

    async def busy_client(block):
        client = await hat_client(rig, [])
        assert await set_block(client, block, RptEna=is_listening) == []
        return client

    async def idle_connection(sent):
        reader, writer = await asyncio.open_connection("127.0.0.1", rig.station.operator.listen.port)
        rig.callback(writer.close)
        writer.write(sent)
        if sent:
            await reader.readuntil(INITIATE_RESPONSE)
        return reader

    first, idle = await busy_client(URCB), await idle_connection(b"")
    for sent in greeting(), greeting(), b"", greeting():
        idle, evicted = await idle_connection(sent), idle
        await evicted.read()
    second = await busy_client(BRCB)
    assert await (await idle_connection(b"")).read() == b""
    for client in first, second:
        assert await client.get_rcb_attrs(URCB, [Attribute.REPORT_ENABLE]) == {Attribute.REPORT_ENABLE: is_listening}


async def test_a_command_in_doubt_gets_no_answer_and_does_not_lock_its_curve(rig, monkeypatch):
    async def in_doubt(*_, **__):
        raise InDoubtError("another replica has taken the station over")

    async def shorten_the_curve():
        connection = await hat_mms.connect(net.TcpAddress("127.0.0.1", rig.station.operator.listen.port))
        rig.push_async_callback(connection.async_close)
        name = hat_mms.DomainSpecificObjectName("DERPLANT", "FMAR1$SP$PairArr$numPts")
        request = hat_mms.WriteRequest([hat_mms.NameVariableSpecification(name)], [hat_mms.UnsignedData(3)])
        return await connection.send_confirmed(request)

    await rig.start(profile="enel")
    with monkeypatch.context() as patch:
        patch.setattr(CommandIntake, "submit", in_doubt)
        with pytest.raises(ConnectionError):
            await shorten_the_curve()
    assert list((await shorten_the_curve()).results) == [None]
