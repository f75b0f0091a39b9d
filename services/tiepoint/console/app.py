"""The web application: the API, its description, and the page's files."""

from importlib.metadata import version
from pathlib import Path

from litestar import Litestar, Response, Router
from litestar.datastructures import MutableScopeHeaders, State
from litestar.exceptions import HTTPException
from litestar.openapi import OpenAPIConfig
from litestar.openapi.plugins import JsonRenderPlugin
from litestar.openapi.spec import Components, SecurityScheme
from litestar.static_files import create_static_files_router
from litestar.types import Message, Scope

from tiepoint.console.api import commands, live, outside_limits, portfolio, record, sessions, telephone
from tiepoint.console.api.guard import ApiRequest, Console, guard
from tiepoint.runtime.bus.calls import RefusalError

MAX_BODY_BYTES = 4096
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_ABOUT = """A refusal has its reason in `detail`. 400: a bad value. 401: no token, or an unknown one. 403: not this \
token's station, party or role. 404: it is not there. 413: a body over 4,096 bytes, or a plan over \
512 KiB. 429: too many requests or streams. \
503: it was not carried out, and will not be. 504: it may or may not be; send it again."""


def application(console: Console) -> Litestar:
    description = OpenAPIConfig(
        title="Tiepoint",
        version=version("tiepoint"),
        description=_ABOUT,
        path="/api/v1",
        render_plugins=[JsonRenderPlugin()],
        components=Components(security_schemes={"token": SecurityScheme(type="http", scheme="bearer")}),
        use_handler_docstrings=True,
    )
    routers = [sessions.router, live.router, commands.router, outside_limits.router, record.router, portfolio.router]
    routers.append(telephone.router)
    return Litestar(
        [
            Router("/api/v1", route_handlers=routers, guards=[guard], security=[{"token": []}]),
            create_static_files_router("/", [Path(__file__).with_name("page")], html_mode=True),
        ],
        state=State({"console": console}),
        openapi_config=description,
        exception_handlers={HTTPException: _refuse, RefusalError: _refuse},
        before_send=[_add_headers],
        request_max_body_size=MAX_BODY_BYTES,
        logging_config=None,
    )


async def _add_headers(message: Message, _: Scope) -> None:
    """Litestar's own `response_headers` reach neither files nor refusals."""
    if message["type"] == "http.response.start":
        headers = MutableScopeHeaders.from_message(message)
        for name, value in _HEADERS.items():
            headers[name] = value


def _refuse(_: ApiRequest, error: HTTPException | RefusalError) -> Response[dict[str, object]]:
    if isinstance(error, RefusalError):
        return Response({"status_code": error.status, "detail": str(error)}, status_code=error.status)
    faults = error.extra if isinstance(error.extra, list) else []
    detail = "; ".join(f"{each.get('key', 'body')}: {each['message']}" for each in faults) or error.detail
    return Response(
        {"status_code": error.status_code, "detail": detail}, status_code=error.status_code, headers=error.headers
    )
