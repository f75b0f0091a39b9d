"""GOOSE with the local controller: the plant's measurements and states out, set-points and activations in."""

import asyncio
import math
import socket
import struct
from datetime import datetime

from open61850 import ber, ethernet, goose
from open61850.data import BoolData, FloatData, IECData, decode_data_sequence
from open61850.goose_publisher import GooseControl, GoosePublisher

from tiepoint.gateway.iec61850.commands import NotStoredError, hand_in
from tiepoint.gateway.iec61850.ied import Ied
from tiepoint.gateway.iec61850.mms.variables import as_typed
from tiepoint.gateway.iec61850.model import GOOSE_BLOCK, GOOSE_MAX_MS, GOOSE_MIN_MS, GOOSE_PRIORITY, GOOSE_SET
from tiepoint.gateway.iec61850.subscription import changes
from tiepoint.gateway.outstation import Outstation
from tiepoint.runtime.sockets import why
from tiepoint_proto.events import GooseHeard

_SOL_PACKET, _ADD_MEMBERSHIP, _MULTICAST = 263, 1, 0
_RETRY_S = 5.0


class Goose:
    """A station's GOOSE publisher, and its subscriber to the local controller, on one raw socket."""

    def __init__(self, outstation: Outstation, ied: Ied) -> None:
        assert outstation.station.operator.goose
        self._outstation, self._settings = outstation, outstation.station.operator.goose
        self._model, self._ied, self._log = ied.model, ied, outstation.log
        self._publisher: GoosePublisher | None = None
        self._heard: dict[str, float] = {}
        self._latest: tuple[int, datetime] | None = None
        self._problem: str | None = None

    async def run(self) -> None:
        """Without its interface, MMS goes on and the equipment fault is set."""
        if heard := await self._log.latest(GooseHeard):
            self._heard = heard.event.counts
        while True:
            try:
                with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
                    await self._exchange(wire)
            except OSError as error:
                advice = "; the gateway needs CAP_NET_RAW" if isinstance(error, PermissionError) else ""
                self._set_problem(f"cannot use {self._settings.interface} for GOOSE: {why(error)}{advice}")
            self._ied.show_goose(is_publishing=False)
            await asyncio.sleep(_RETRY_S)

    def publish(self) -> None:
        if self._publisher and (data := self._data_set()) != self._publisher.values:
            self._publisher.publish(data)

    async def _exchange(self, wire: socket.socket) -> None:
        settings, model = self._settings, self._model
        wire.bind((settings.interface, ethernet.ETHERTYPE_GOOSE))
        wire.setblocking(False)
        group = (
            socket.if_nametoindex(settings.interface),
            _MULTICAST,
            6,
            ethernet.mac_to_bytes(settings.subscribe_destination),
        )
        wire.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, struct.pack("iHH8s", *group))
        control = GooseControl(
            model.block("GO", GOOSE_BLOCK),
            model.block("", GOOSE_SET),
            settings.app_id,
            settings.destination,
            ethernet.mac_to_str(wire.getsockname()[4]),
            go_id=model.ied,
            conf_rev=model.revision,
            vlan_id=settings.vlan,
            vlan_priority=None if settings.vlan is None else GOOSE_PRIORITY,
            min_time_ms=GOOSE_MIN_MS,
            max_time_ms=GOOSE_MAX_MS,
        )
        self._set_problem(None)
        with GoosePublisher(settings.interface, control, self._data_set(), send=wire.send) as self._publisher:
            self._publisher.start()
            self._ied.show_goose(is_publishing=True)
            while True:
                await self._receive(await asyncio.get_running_loop().sock_recv(wire, 2048))

    def _data_set(self) -> list[IECData]:
        data_set = self._ied.data_sets.referred_to(self._model.block("", GOOSE_SET))
        members = data_set.members if data_set else []
        return decode_data_sequence(b"".join(member.variable.encode() for member in members))

    async def _receive(self, raw: bytes) -> None:
        try:
            decoded = goose.decode_goose_frame(raw, strict=True)
        except (ber.BerError, ValueError):
            return
        settings, points = self._settings, self._model.subscribed
        if not decoded:
            return
        frame, message = decoded
        if message.gocb_ref != settings.subscribe or message.simulation or message.nds_com:
            return
        if settings.subscribe_source and ethernet.mac_to_bytes(settings.subscribe_source) != raw[6:12]:
            return
        # An earlier state that turns up late is dropped. A controller that restarts counts anew, with a later time.
        if self._latest and message.st_num < self._latest[0] and message.timestamp <= self._latest[1]:
            return
        self._latest = message.st_num, message.timestamp
        expected_types = [FloatData if point.is_float else BoolData for point in points]
        if [type(each) for each in message.all_data] != expected_types:
            self._set_problem(f"the data set of {settings.subscribe} is not the expected one; see `tiepoint points`")
            return
        self._set_problem(None)
        values = [each.value for each in message.all_data if isinstance(each, FloatData | BoolData)]
        counts = {point.key: as_typed(value) for point, value in zip(points, values, strict=True)}
        if counts != self._heard and all(map(math.isfinite, counts.values())):
            await self._hand_in_changes(counts, frame.src_mac)

    async def _hand_in_changes(self, counts: dict[str, float], peer: str) -> None:
        try:
            for function in changes(self._model.subscribed, self._heard, counts):
                for point in function:
                    if not await hand_in(self._outstation, point, counts[point.key], peer, via="local"):
                        break  # A function is not switched on with a set-point that was refused.
        except NotStoredError:
            return  # The controller repeats itself.
        self._heard = counts
        self._log.post(GooseHeard(counts))

    def _set_problem(self, problem: str | None) -> None:
        if problem != self._problem:
            self._log.logger.warning("%s", problem or "GOOSE is in order again")
            self._log.problem = self._problem = problem
