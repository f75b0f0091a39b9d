"""The subcommand that makes a deployment's passwords, certificates and keys."""

import contextlib
import ipaddress
import json
import re
from pathlib import Path
from secrets import token_hex
from typing import Annotated

import typer

from tiepoint.cli.stack import site_name
from tiepoint.runtime.private_files import write_privately
from tiepoint.runtime.urls import secret_in
from tiepoint_proto.errors import BadInputError

_SERVERS = {"nats": ("nats", "nats-2", "nats-3"), "console": ("console",)}
"""Each certificate, with its names in compose.yaml."""
_PASSWORDS = ("postgres", "writer", "grafana")
_CA_KEY = "ca-key.pem"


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
    named = {"localhost", "127.0.0.1", *map(_host, hosts or ())}
    site_names = [site_name(site) for site in sites or ()]
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / "ca.pem").exists():
            raise BadInputError(f"{folder} holds other files; give a new or empty folder")
        folder.chmod(0o700)
        written = [*_certificates(folder, named), *_passwords(folder, site_names), *_signing_key(folder)]
    except OSError as error:
        raise BadInputError(f"cannot use {error.filename or folder}: {error.strerror}") from None
    print(f"Wrote {', '.join(written)}." if written else f"Nothing is missing in {folder}.")


def _certificates(folder: Path, hosts: set[str]) -> list[str]:
    from tiepoint.stack.certificates import Identity, authority, hosts_of, issue

    def keep(name: str, identity: Identity) -> list[str]:
        return _write(folder / f"{name}-key.pem", identity.key) + _write(folder / f"{name}.pem", identity.certificate)

    written = [] if (folder / "ca.pem").exists() else keep("ca", authority())
    for name, own in _SERVERS.items():
        file = folder / f"{name}.pem"
        try:
            has = hosts_of(file.read_bytes()) if file.exists() else set()
            if not {*own, *hosts} <= has:
                ca = Identity((folder / "ca.pem").read_bytes(), (folder / _CA_KEY).read_bytes())
                written += keep(name, issue(ca, name, {*own, *hosts, *has}))
        except ValueError:
            raise BadInputError(f"{file} or its CA was not made by this command, so it cannot be renewed") from None
    return written


def _passwords(folder: Path, sites: list[str]) -> list[str]:
    from tiepoint.runtime.bus.permissions import ADMIN, SITE, users
    from tiepoint.runtime.fleet.heartbeats import EVERY_SERVICE

    written = []
    known = sorted(file.stem.removeprefix("nats-") for file in folder.glob(f"nats-{SITE}*.password"))
    names = dict.fromkeys((ADMIN, *EVERY_SERVICE, *sorted({*known, *(SITE + site for site in sites)})))
    for name in (*_PASSWORDS, *(f"nats-{user}" for user in names)):
        if not (file := folder / f"{name}.password").exists():
            written += _write(file, f"{token_hex(32)}\n".encode())
    listed = users({user: secret_in(folder / f"nats-{user}.password") for user in names})
    config = f"authorization: {json.dumps({'users': listed}, ensure_ascii=False, indent=2)}\n"
    return written + _write(folder / "nats-users.conf", config.encode())


def _signing_key(folder: Path) -> list[str]:
    from tiepoint.audit.evidence.checkpoints import load_key

    if (file := folder / "signing-key.pem").exists():
        return []
    load_key(file)
    file.chmod(0o644)
    return [file.name]


def _write(file: Path, content: bytes) -> list[str]:
    """The folder keeps others out. A container reads its files under another user's id."""
    if file.exists() and file.read_bytes() == content:
        return []
    write_privately(file, content, "new").chmod(0o600 if file.name == _CA_KEY else 0o644)
    return [file.name]


def _host(text: str) -> str:
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(text))
    if not re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9.-]{0,251}[A-Za-z0-9])?", text):
        raise BadInputError(f"--host: {text!r} is neither a host's name nor an address; give it without a port")
    return text.lower()
