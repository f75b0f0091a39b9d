"""The routes to the aggregator. Each answers with the portfolio as it is afterwards."""

from typing import Annotated, Any

import msgspec
from litestar import Router, delete, get, put
from litestar.exceptions import PermissionDeniedException, ValidationException
from litestar.params import FromPath, JSONBody
from msgspec import Meta, Struct

from tiepoint.console.api.guard import ApiRequest, console_of
from tiepoint.console.grants import Right
from tiepoint.runtime.bus import calls
from tiepoint_proto import questions
from tiepoint_proto.market import Duties
from tiepoint_proto.plans import PortfolioView
from tiepoint_proto.subjects import ANY, PORTFOLIO

MAX_PLAN_BYTES = 512 << 10
_ANSWER_WITHIN_S = 10


class ManualPlan(Struct, forbid_unknown_fields=True):
    """A plan that a person gives in place of the planner's."""

    csv: Annotated[str, Meta(description="Rows of start, resource, service, kw, and optionally end.")]


class DirectDuties(Duties, frozen=True, forbid_unknown_fields=True):
    """The duties of a resource under direct control. Unknown fields are refused."""


class Signal(Struct, forbid_unknown_fields=True):
    """The transmission operator's aFRR signal."""

    share: Annotated[float, Meta(ge=-1, le=1, description="Of the reserve that is offered; positive is upward.")]


@get("/", summary="The plan against its delivery", right=Right.WATCH)
async def show(request: ApiRequest) -> PortfolioView:
    return await _ask(request, questions.ShowPortfolio)


@put("/plan", summary="Give a manual plan", request_max_body_size=MAX_PLAN_BYTES)
async def set_plan(request: ApiRequest, data: JSONBody[ManualPlan]) -> PortfolioView:
    """It replaces an earlier one, and goes before the planner's for the steps that it covers."""
    return await _ask(request, questions.SetManualPlan, csv=data.csv)


@delete("/plan", summary="Withdraw the manual plan", status_code=200)
async def withdraw_plan(request: ApiRequest) -> PortfolioView:
    return await _ask(request, questions.SetManualPlan, csv=None)


@put("/resources/{resource:str}", summary="Take direct control of a resource")
async def take_control(request: ApiRequest, resource: FromPath[str], data: JSONBody[DirectDuties]) -> PortfolioView:
    if data.activation:
        raise ValidationException("activation follows the aFRR signal, and cannot be set here")
    return await _ask(request, questions.TakeControl, resource=resource, duties=data)


@delete("/resources/{resource:str}", summary="Give a resource back to the plan", status_code=200)
async def give_back(request: ApiRequest, resource: FromPath[str]) -> PortfolioView:
    return await _ask(request, questions.TakeControl, resource=resource, duties=None)


@put("/afrr", summary="Pass on the transmission operator's aFRR signal")
async def activate(request: ApiRequest, data: JSONBody[Signal]) -> PortfolioView:
    """It holds for 60 s."""
    return await _ask(request, questions.Activate, share=data.share)


async def _ask(request: ApiRequest, kind: type[questions.OfThePortfolio], **fields: Any) -> PortfolioView:
    grant = request.user
    if ANY not in grant.parties:
        raise PermissionDeniedException("the portfolio needs a token for all stations")
    question = kind(by=grant.name, party=grant.parties[ANY], **fields)
    answer = await calls.ask(console_of(request).bus, "aggregator", PORTFOLIO, question, _ANSWER_WITHIN_S)
    return msgspec.json.decode(answer, type=PortfolioView)


router = Router(
    "/portfolio",
    route_handlers=[show, set_plan, withdraw_plan, take_control, give_back, activate],
    opt={"right": Right.COMMAND},
    tags=["Portfolio"],
)
