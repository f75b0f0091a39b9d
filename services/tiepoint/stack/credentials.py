"""A deployment's passwords, certificates and keys, in one folder. What is there already is kept."""

import json
from pathlib import Path
from secrets import token_hex

from tiepoint.audit.evidence.checkpoints import load_key
from tiepoint.runtime.bus.permissions import ADMIN, SITE, users
from tiepoint.runtime.fleet.heartbeats import EVERY_SERVICE
from tiepoint.runtime.private_files import write_privately
from tiepoint.runtime.urls import secret_in
from tiepoint.stack.certificates import Identity, authority, hosts_of, issue
from tiepoint_proto.errors import BadInputError

_SERVERS = {"nats": ("nats", "nats-2", "nats-3"), "console": ("console",)}
"""Each certificate, with its names in compose.yaml."""
_THIS_HOST = ("localhost", "127.0.0.1")
_PASSWORDS = ("postgres", "writer", "grafana")
_CA, _CA_KEY = "ca.pem", "ca-key.pem"


def make_missing(folder: Path, hosts: list[str], sites: list[str]) -> list[str]:
    """Returns the names of the files that it wrote. The certificates cover `hosts`, and each site gets a password."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / _CA).exists():
            raise BadInputError(f"{folder} holds other files; give a new or empty folder")
        folder.chmod(0o700)
        return [*_certificates(folder, {*_THIS_HOST, *hosts}), *_passwords(folder, sites), *_signing_key(folder)]
    except OSError as error:
        raise BadInputError(f"cannot use {error.filename or folder}: {error.strerror}") from None


def _certificates(folder: Path, hosts: set[str]) -> list[str]:
    """A certificate that lacks a name is issued again, with the names that it had."""
    written = []
    if not (folder / _CA).exists():
        written += _write_identity(folder, "ca", authority())
    for server, own_names in _SERVERS.items():
        file, wanted = folder / f"{server}.pem", {*own_names, *hosts}
        try:
            covered = hosts_of(file.read_bytes()) if file.exists() else set()
            if not wanted <= covered:
                ca = Identity((folder / _CA).read_bytes(), (folder / _CA_KEY).read_bytes())
                written += _write_identity(folder, server, issue(ca, server, wanted | covered))
        except ValueError:
            raise BadInputError(f"{file} or its CA was not made by this command, so it cannot be renewed") from None
    return written


def _passwords(folder: Path, sites: list[str]) -> list[str]:
    earlier_sites = {file.stem.removeprefix("nats-") for file in folder.glob(f"nats-{SITE}*.password")}
    site_users = earlier_sites | {SITE + site for site in sites}
    bus_users = dict.fromkeys((ADMIN, *EVERY_SERVICE, *sorted(site_users)))
    written = []
    for name in (*_PASSWORDS, *(f"nats-{user}" for user in bus_users)):
        file = folder / f"{name}.password"
        if not file.exists():
            written += _write(file, f"{token_hex(32)}\n".encode())
    listed = users({user: secret_in(folder / f"nats-{user}.password") for user in bus_users})
    config = f"authorization: {json.dumps({'users': listed}, ensure_ascii=False, indent=2)}\n"
    return written + _write(folder / "nats-users.conf", config.encode())


def _signing_key(folder: Path) -> list[str]:
    file = folder / "signing-key.pem"
    if file.exists():
        return []
    load_key(file)  # It makes a key that is not there.
    file.chmod(0o644)
    return [file.name]


def _write_identity(folder: Path, name: str, identity: Identity) -> list[str]:
    return _write(folder / f"{name}-key.pem", identity.key) + _write(folder / f"{name}.pem", identity.certificate)


def _write(file: Path, content: bytes) -> list[str]:
    """The folder keeps others out. A container reads its files under another user's id."""
    if file.exists() and file.read_bytes() == content:
        return []
    write_privately(file, content, "new").chmod(0o600 if file.name == _CA_KEY else 0o644)
    return [file.name]
