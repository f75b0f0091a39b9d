"""One client's connection as a state machine: octets in, octets and orders out. There is no I/O here.

Theory of operation
-------------------
Requests are served one at a time, in the order in which they came, and each gets exactly one answer: a response, an
error, or a reject if it cannot be decoded. A client may send the next before it has the answer to the last.

Nearly every request is answered at once, from what all clients share (`ied`). A write to a control or a curve cannot
be, because confirmed means stored. The session then holds an `order`, and serves nothing more until its caller has
handed that in and says what became of it. A write of several variables goes on from where it stopped.

| State       | Takes                                          | And is then |
| ----------- | ---------------------------------------------- | ----------- |
| connecting  | the request for an association                 | associated  |
| associated  | a request                                      | associated  |
|             | a write that commands the plant                | commanding  |
|             | Conclude                                       | concluded   |
| commanding  | `conclude_order`                               | associated  |
| concluded   | the release of the association                 | closed      |

An abort, a release, or anything that cannot be read below MMS closes the session in any state. Below MMS there is no
way to say no, and no telling where the next request begins.

Reports are not part of this exchange. The caller asks for one with `send_report` whenever the connection has room,
also while a command is being stored.

Nothing that is sent is longer than the agreed PDU size. A list of names is cut, and says that more follows. A report
is segmented. Any other answer that would be too long is replaced by an error, and a write is checked for that before
it changes anything.
"""

import bisect
from collections import deque
from dataclasses import dataclass, field
from enum import Enum, auto

from tiepoint.gateway.iec61850.data_sets import Client, DataSet
from tiepoint.gateway.iec61850.ied import Ied
from tiepoint.gateway.iec61850.mms import answers, association, requests
from tiepoint.gateway.iec61850.mms.answers import ErrorCode, ServiceError
from tiepoint.gateway.iec61850.mms.association import Association
from tiepoint.gateway.iec61850.mms.ber import Element, MalformedError
from tiepoint.gateway.iec61850.mms.requests import ObjectClass, ObjectName, RejectError, Scope, Specification
from tiepoint.gateway.iec61850.mms.transport import DisconnectedError, Transport
from tiepoint.gateway.iec61850.mms.variables import AccessError, DataAccessError, Variable
from tiepoint.gateway.iec61850.orders import Operate, Order, Outcome
from tiepoint.gateway.iec61850.templates import VENDOR
from tiepoint_proto.events import Moment

_REFUSALS_OF_A_CURVE = {
    Outcome.INVALID: DataAccessError.OBJECT_VALUE_INVALID,
    Outcome.NOT_STORED: DataAccessError.TEMPORARILY_UNAVAILABLE,
}


class State(Enum):
    """Of a session."""

    CONNECTING = auto()
    ASSOCIATED = auto()
    COMMANDING = auto()
    CONCLUDED = auto()
    CLOSED = auto()


@dataclass
class _Writing:
    """A write that is under way."""

    invoke_id: int
    left: deque[tuple[Variable | DataAccessError, Element]]
    results: list[bytes] = field(default_factory=list)


class Session:
    """The server's end of one connection, from its first octet to its last."""

    _association: Association
    _client: Client
    _writing: _Writing

    def __init__(self, ied: Ied, address: str) -> None:
        self._ied, self._address, self._transport = ied, address, Transport()
        self.state = State.CONNECTING
        self.order: Order | None = None
        """What is to be handed in now."""
        self.why_closed = ""
        self.has_asked = False
        """Whether the client has made any request in its association."""

    @property
    def is_associated(self) -> bool:
        return self.state in (State.ASSOCIATED, State.COMMANDING)

    @property
    def takes_reports(self) -> bool:
        return self.is_associated and self._ied.reports_to(self._client)

    def receive(self, data: bytes) -> None:
        self._transport.receive(data)

    def take_output(self) -> bytes:
        return self._transport.take_output()

    def serve_next(self, now: Moment) -> bool:
        """Serves one message. False if none can be served now."""
        if self.state in (State.COMMANDING, State.CLOSED):
            return False
        try:
            message = self._transport.next_message()
            if message is None:
                return False
            self._take(message, now)
        except DisconnectedError as error:
            self.close(str(error), now)
        except MalformedError as error:
            self.close(f"the client's request cannot be read: {error}", now)
        return True

    def conclude_order(self, outcome: Outcome, now: Moment) -> None:
        """Also if the session has been closed meanwhile: a curve that was stored is in force all the same."""
        order, self.order = self.order, None
        assert order
        self._ied.conclude(order, outcome, now)
        if self.state is State.CLOSED:
            return
        self.state = State.ASSOCIATED
        if outcome is Outcome.STORED:
            result = answers.WRITTEN
        elif isinstance(order, Operate):
            if len(report := order.last_application_error(outcome)) <= self._client.pdu_size:
                self._send(report)
            result = answers.failure(DataAccessError.OBJECT_ACCESS_DENIED)
        else:
            result = answers.failure(_REFUSALS_OF_A_CURVE[outcome])
        self._writing.results.append(result)
        self._go_on_writing(now)

    def send_report(self) -> bool:
        """False if none waits."""
        segments = self._ied.take_report(self._client) if self.is_associated else []
        for segment in segments:
            self._send(segment)
        return bool(segments)

    def close(self, reason: str, now: Moment) -> None:
        if self.state is not State.CLOSED:
            self._leave_association(now)
            self.state, self.why_closed = State.CLOSED, reason

    def _leave_association(self, now: Moment) -> None:
        if self.is_associated:
            self._ied.lose(self._client, now)

    def _take(self, message: bytes, now: Moment) -> None:
        if self.state is State.CONNECTING:
            self._association, accepted = association.accept(message)
            self._client = Client(self._address, self._association.pdu_size)
            self._transport.send(accepted)
            self.state = State.ASSOCIATED
        elif association.is_release(message):
            self._transport.send(self._association.release_response())
            raise DisconnectedError("the client released the association")
        else:
            pdu = self._association.unwrap(message)
            if self.state is State.CONCLUDED:
                raise MalformedError("it comes after the association was concluded")
            self._take_pdu(pdu, now)

    def _take_pdu(self, pdu: bytes, now: Moment) -> None:
        try:
            request = requests.decode(pdu)
        except RejectError as rejected:
            self._send(answers.reject(rejected))
            return
        if isinstance(request, requests.Conclude):
            self._send(answers.CONCLUDED)
            self._leave_association(now)
            self.state = State.CONCLUDED
        elif request:
            self.has_asked = True
            self._ied.tick(now)
            try:
                if isinstance(request.service, requests.Write):
                    self._begin_writing(request.invoke_id, request.service, now)
                else:
                    self._send(self._response(request.invoke_id, self._serve(request.service)))
            except ServiceError as refusal:
                self._send(answers.error(request.invoke_id, refusal.code))

    def _response(self, invoke_id: int, service: bytes) -> bytes:
        response = answers.response(invoke_id, service)
        if len(response) > self._client.pdu_size:
            raise ServiceError(ErrorCode.PDU_SIZE)
        return response

    def _send(self, pdu: bytes) -> None:
        self._transport.send(self._association.wrap(pdu))

    # The services that are answered at once

    def _serve(self, service: requests.Service) -> bytes:
        ied, client = self._ied, self._client
        match service:
            case requests.Identify():
                return answers.identity(VENDOR, ied.model.station.profile.name, ied.model.software)
            case requests.GetNameList():
                names = self._names(service)
                return answers.name_list(names[bisect.bisect_right(names, service.continue_after) :], client.pdu_size)
            case requests.Read():
                return self._read(service)
            case requests.GetVariableAccessAttributes(name):
                variable = self._find(Specification(name, (), b""))
                if isinstance(variable, DataAccessError):
                    raise ServiceError(ErrorCode.OBJECT_NON_EXISTENT)
                return answers.variable_attributes(variable.description())
            case requests.DefineNamedVariableList(name, members):
                ied.data_sets.define(name, members, client, ied.directory)
                return answers.DEFINED
            case requests.GetNamedVariableListAttributes(name):
                data_set = self._data_set(name)
                return answers.list_attributes(data_set.is_deletable, (each.specification for each in data_set.members))
            case requests.DeleteNamedVariableList():
                self._require_domain(service.scope, service.domain)
                return answers.deleted(*ied.data_sets.delete(service, client, ied.data_sets_in_use()))
        assert isinstance(service, requests.Status)
        return answers.OPERATIONAL

    def _names(self, request: requests.GetNameList) -> list[str]:
        """In the order of the alphabet."""
        self._require_domain(request.scope, request.domain)
        match request.object_class, request.scope:
            case ObjectClass.DOMAIN, Scope.VMD:
                return sorted(self._ied.directory.items)
            case ObjectClass.NAMED_VARIABLE, Scope.DOMAIN:
                return self._ied.directory.items[request.domain]
            case ObjectClass.NAMED_VARIABLE_LIST, scope:
                return sorted(
                    each.name.item for each in self._ied.data_sets.within(scope, request.domain, self._client)
                )
        return []

    def _read(self, request: requests.Read) -> bytes:
        results, room = [], self._client.pdu_size
        for variable in self._variables(request.variables):
            results.append(answers.failure(variable) if isinstance(variable, DataAccessError) else variable.encode())
            room -= len(results[-1])
            if room < 0:  # A short request can ask for a great deal, which is not worked out to the end.
                raise ServiceError(ErrorCode.PDU_SIZE)
        return answers.read(results, request.to_repeat)

    def _require_domain(self, scope: Scope | None, domain: str) -> None:
        if scope is Scope.DOMAIN and domain not in self._ied.directory.items:
            raise ServiceError(ErrorCode.OBJECT_NON_EXISTENT)

    def _data_set(self, name: ObjectName) -> DataSet:
        data_set = self._ied.data_sets.get(name, self._client)
        if data_set is None:
            raise ServiceError(ErrorCode.OBJECT_NON_EXISTENT)
        return data_set

    def _variables(self, named: requests.Variables) -> list[Variable | DataAccessError]:
        if isinstance(named, ObjectName):
            return [member.variable for member in self._data_set(named).members]
        return [self._find(each) for each in named]

    def _find(self, specification: Specification) -> Variable | DataAccessError:
        try:
            return self._ied.directory.find(specification)
        except AccessError as error:
            return error.code

    # Write

    def _begin_writing(self, invoke_id: int, request: requests.Write, now: Moment) -> None:
        variables = self._variables(request.variables)
        if len(variables) != len(request.data):
            raise ServiceError(ErrorCode.TYPE_INCONSISTENT)
        longest_results = [answers.failure(DataAccessError.OBJECT_ACCESS_DENIED)] * len(variables)
        self._response(invoke_id, answers.written(longest_results))
        self._writing = _Writing(invoke_id, deque(zip(variables, request.data, strict=True)))
        self._go_on_writing(now)

    def _go_on_writing(self, now: Moment) -> None:
        writing = self._writing
        while writing.left:
            variable, data = writing.left.popleft()
            try:
                if isinstance(variable, DataAccessError):
                    raise AccessError(variable)
                self.order = self._ied.write(variable, data, self._client, now)
            except AccessError as error:
                writing.results.append(answers.failure(error.code))
                continue
            if self.order:
                self.state = State.COMMANDING
                return
            writing.results.append(answers.WRITTEN)
        self._send(answers.response(writing.invoke_id, answers.written(writing.results)))
