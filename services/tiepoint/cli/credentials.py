"""The subcommand that makes a deployment's passwords, certificates and keys."""

import contextlib
import ipaddress
import re
from pathlib import Path
from typing import Annotated

import typer

from tiepoint.cli.parsing import site_name
from tiepoint_proto.errors import BadInputError


def secrets(
    folder: Annotated[Path, typer.Argument(help="It is made if it is not there.")],
    hosts: Annotated[
        list[str] | None,
        typer.Option("--host", metavar="NAME", help="A name or address by which others reach this host. Repeatable."),
    ] = None,
    sites: Annotated[
        list[str] | None, typer.Option("--site", metavar="NAME", help="A site that may connect. Repeatable.")
    ] = None,
) -> None:
    """Make what is missing of a deployment's passwords, certificates and keys. What is there is kept."""
    from tiepoint.stack.credentials import make_missing

    written = make_missing(folder, [_host(host) for host in hosts or ()], [site_name(site) for site in sites or ()])
    print(f"Wrote {', '.join(written)}." if written else f"Nothing is missing in {folder}.")


def _host(text: str) -> str:
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(text))
    if not re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9.-]{0,251}[A-Za-z0-9])?", text):
        raise BadInputError(f"--host: {text!r} is neither a host's name nor an address; give it without a port")
    return text.lower()
