"""Signing in to the page, and out."""

import asyncio
import secrets
from datetime import UTC, datetime, timedelta

from litestar import Response, Router, delete, get, post
from litestar.datastructures import Cookie
from litestar.exceptions import ServiceUnavailableException, ValidationException
from msgspec import Struct

from tiepoint.console.api.guard import ApiRequest, console_of, cookie_name
from tiepoint.console.grants import RIGHTS, Grant, Right
from tiepoint.runtime.fleet import access
from tiepoint.runtime.fleet.access import Act, Role, SignedIn, SignedOut, digest

_LASTS = timedelta(hours=12)
_STORED_WITHIN_S = 5


class Me(Struct):
    """Who is signed in, and what they may do."""

    name: str
    role: Role
    rights: list[str]


@get(summary="Who am I")
async def me(request: ApiRequest) -> Me:
    return _me(request.user)


@post(summary="Sign in")
async def sign_in(request: ApiRequest) -> Response[Me]:
    """Exchanges the token for a cookie, which lasts 12 hours."""
    if "authorization" not in request.headers:
        raise ValidationException("signing in takes the token itself")
    grant, secret = request.user, secrets.token_urlsafe(32)
    until = datetime.now(UTC) + _LASTS
    await record(request, SignedIn(by=grant.name, sha256=digest(secret), token_sha256=grant.token_sha256, until=until))
    return Response(_me(grant), cookies=[_cookie(request, secret, _LASTS)])


@delete(summary="Sign out")
async def sign_out(request: ApiRequest) -> Response[None]:
    if secret := request.cookies.get(cookie_name(request)):
        await record(request, SignedOut(by=request.user.name, sha256=digest(secret)))
    return Response(None, cookies=[_cookie(request, "", timedelta())])


async def record(request: ApiRequest, act: Act) -> None:
    """Returns once this console has it back from the bus."""
    console = console_of(request)
    try:
        async with asyncio.timeout(_STORED_WITHIN_S):
            position = await access.post(console.bus, act)
            while console.access.position < position:
                await asyncio.sleep(0.01)
    except TimeoutError:
        raise ServiceUnavailableException("the bus does not answer, so this cannot be recorded") from None


def _me(grant: Grant) -> Me:
    return Me(grant.name, grant.role, sorted(right.name.lower() for right in RIGHTS[grant.role]))


def _cookie(request: ApiRequest, secret: str, lasts: timedelta) -> Cookie:
    secure, seconds = request.scope["scheme"] == "https", int(lasts.total_seconds())
    return Cookie(cookie_name(request), value=secret, max_age=seconds, httponly=True, secure=secure, samesite="strict")


router = Router("/session", route_handlers=[me, sign_in, sign_out], opt={"right": Right.WATCH}, tags=["Session"])
