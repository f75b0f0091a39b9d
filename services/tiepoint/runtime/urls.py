"""The URLs of servers, and TLS for both ends of a connection.

A URL can name files, so that no secret stands in a variable: `?password_file=PATH&ca=PATH`.
"""

import ssl
from pathlib import Path
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from tiepoint_proto.errors import BadInputError


def secret_in(file: Path) -> str:
    try:
        secret = file.read_text(encoding="utf-8-sig").strip("\r\n")
    except OSError as error:
        raise BadInputError(f"cannot read the secret in {file}: {error.strerror}") from None
    except UnicodeError:
        raise BadInputError(f"{file} is not UTF-8 text, so it holds no password") from None
    if not secret:
        raise BadInputError(f"{file} is empty; it must hold a password")
    return secret


def with_password(url: str) -> str:
    """The URL with the password from its `password_file`, and without that option."""
    address, _, query = url.partition("?")
    options = dict(parse_qsl(query))
    if "password_file" not in options:
        return url
    password = quote(secret_in(Path(options.pop("password_file"))), safe="")
    if "@" not in address:
        raise BadInputError("a URL with password_file needs a user, as in USER@HOST")
    user, _, place = address.rpartition("@")
    scheme, _, user = user.partition("://")
    name = user.partition(":")[0]
    other_options = f"?{urlencode(options)}" if options else ""
    return f"{scheme}://{name}:{password}@{place}{other_options}"


def nats_urls(text: str, flag: str = "--nats") -> tuple[list[str], Path | None]:
    """Of `SCHEME://USER@HOST:PORT,HOST:PORT?OPTIONS`: a URL for each server, and the CA's file."""
    addresses, _, query = text.partition("?")
    options = dict(parse_qsl(query))
    if unknown := options.keys() - {"password_file", "ca"}:
        raise BadInputError(f"{flag}: unknown option {min(unknown)!r}; there are password_file and ca")
    first, *others = (each.strip() for each in addresses.split(","))
    before_host = first[: max(first.rfind("@") + 1, first.find("://") + 3)]
    urls = [first, *(each if "://" in each else before_host + each for each in others)]
    if not all(_is_a_nats_url(url) for url in urls):
        raise BadInputError(f"{flag}: the URL must look like nats://USER:PASSWORD@HOST:PORT, or tls://")
    ca = Path(options["ca"]) if "ca" in options else None
    return [with_password(f"{url}?{query}").partition("?")[0] for url in urls], ca


def _is_a_nats_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("nats", "tls") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def trusting(ca: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise BadInputError(f"cannot use {ca} as a CA's certificate: {error.strerror}") from None


def serving(certificate: Path | str, key: Path | str, setting: str, client_ca: str | None = None) -> ssl.SSLContext:
    """TLS 1.2 or later. With `client_ca`, a client must show a certificate from it."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(certificate, key, password="")
        if client_ca:
            context.load_verify_locations(client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        files = ", ".join(map(str, filter(None, (certificate, key, client_ca))))
        reason = (
            "they must be PEM, and the key the certificate's" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise BadInputError(f"{setting}: cannot use {files}: {reason}") from None
    return context
