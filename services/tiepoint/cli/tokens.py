"""The subcommands that make and revoke credentials."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast, get_args

import msgspec
import typer

from tiepoint.cli.connections import bus_at
from tiepoint.cli.event_loop import finish
from tiepoint.cli.options import AsJson, Data, Nats
from tiepoint.cli.output import print_json, print_table, say
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.files.toml_file import choose
from tiepoint_proto.values import Duration

if TYPE_CHECKING:
    from tiepoint.runtime.fleet.access import AnyAct, TokenMade

app = typer.Typer(name="token", no_args_is_help=True, help="Make and revoke credentials for the page and the API.")
Name = Annotated[str, typer.Argument(help="Whose it is. Every action with it is recorded under this name.")]


@app.command()
def make(
    name: Name,
    role: Annotated[str, typer.Option(help="viewer, party or administrator.")],
    stations: Annotated[list[str] | None, typer.Option("--station", metavar="ID", help="Repeatable.")] = None,
    everywhere: Annotated[bool, typer.Option("--all-stations", help="Also those that come later.")] = False,
    party: Annotated[str | None, typer.Option(metavar="ID", help="For the role party. By default the name.")] = None,
    expires: Annotated[str | None, typer.Option(metavar="AFTER", help="Such as 90d.")] = None,
    data: Data = None,
    nats: Nats = None,
) -> None:
    """Print a new token. Only its hash is stored, so it cannot be shown again."""
    from tiepoint.runtime.fleet import access, tokens

    chosen = cast(access.Role, choose(role, get_args(access.Role), "--role", "role"))
    name = name.strip()
    if not (0 < len(name) <= 64 and name.isprintable()):
        raise BadInputError("a name has 1 to 64 printable letters")
    if bool(stations) == everywhere:
        raise BadInputError("give either --station ID or --all-stations")
    if party and chosen != "party":
        raise BadInputError("--party goes only with --role party")
    try:
        until = datetime.now(UTC) + timedelta(seconds=Duration.parse(expires)) if expires else None
    except (ValueError, OverflowError) as error:
        raise BadInputError(f"--expires: {error}") from None

    async def store() -> str:
        async with bus_at(data, nats) as bus:
            return await tokens.make(bus, name, chosen, stations or (), party, until)

    print(finish(store()))


@app.command()
def revoke(name: Name, data: Data = None, nats: Nats = None) -> None:
    """End a token and its sessions at once. Limits that were set with it stay."""
    from tiepoint.runtime.fleet import tokens

    async def store() -> None:
        async with bus_at(data, nats) as bus:
            known = await tokens.revoke(bus, name)
        say(f"The token of {known} is revoked.")

    finish(store())


@app.command("list")
def show(data: Data = None, nats: Nats = None, as_json: AsJson = False) -> None:
    """Show the tokens that have not been revoked. Those in station files are not among them."""
    from tiepoint.runtime.fleet import tokens

    async def read() -> "list[TokenMade]":
        async with bus_at(data, nats) as bus:
            return list((await tokens.not_revoked(bus)).values())

    found = finish(read())
    if as_json:
        print_json(list(map(_public, found)))
        return
    print_table(
        ("Name", "Role", "Party", "Stations", "Made by", "Expires, UTC"),
        (
            (each.name, each.role, each.party, ", ".join(each.stations), each.by, each.until and f"{each.until:%F %R}")
            for each in found
        ),
    )


@app.command()
def log(data: Data = None, nats: Nats = None, as_json: AsJson = False) -> None:
    """Show who made and revoked tokens, signed in and out, and downloaded what."""
    rows = list(map(_public, finish(_history(data, nats))))
    if as_json:
        print_json(rows)
        return
    print_table(
        ("At, UTC", "By", "What", ""),
        ((str(r["at"])[:19], r["by"], str(r["kind"]).replace("_", " "), r.get("name") or r.get("file")) for r in rows),
    )


async def _history(data: Path | None, nats: str | None) -> "list[AnyAct]":
    from tiepoint.runtime.fleet import access

    async with bus_at(data, nats) as bus:
        return [act async for act in access.history(bus)]


def _public(act: "AnyAct") -> dict[str, object]:
    return {key: value for key, value in msgspec.to_builtins(act).items() if not key.endswith("sha256") and key != "v"}
