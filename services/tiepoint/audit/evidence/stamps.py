"""Checks, offline, the time stamps that an RFC 3161 authority has put on checkpoints.

A signature shows who wrote a record, but the key's holder can always sign another. A stamp shows that a checkpoint, and
so all of both chains before it, existed at the authority's time. What remains open is the time from an event to the
first stamp that covers it, and the audit reports the longest of those.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509

from tiepoint.audit.evidence.checkpoints import Signed, Statement
from tiepoint.audit.findings import Chain, Doubt
from tiepoint_proto.errors import BadInputError
from tiepoint_proto.events import CheckpointWitnessed

Authorities = Sequence[x509.Certificate]

_TOO_LATE = timedelta(days=1)
_UNWITNESSED = "no stamp of the time-stamping authority covers the record"
_LATE = "the record was first stamped more than a day later, so it could have been rewritten meanwhile"


class _Stamp(NamedTuple):
    """When one checkpoint was signed, and when the authority saw it."""

    signed_at: datetime
    """By the checkpoint's own word."""
    stamped_at: datetime


def load_authorities(files: Sequence[Path]) -> Authorities:
    """Root certificates, in PEM."""
    found: list[x509.Certificate] = []
    for file in files:
        try:
            found += x509.load_pem_x509_certificates(file.read_bytes())
        except OSError as error:
            raise BadInputError(f"--authority: cannot read {file}: {error.strerror}") from None
        except ValueError:
            raise BadInputError(f"--authority: {file} holds no certificate in PEM") from None
    return found


class Stamps:
    """Those in one excerpt. Without `authorities` they are only counted."""

    def __init__(self, authorities: Authorities, found: Chain) -> None:
        self._authorities, self._found = authorities, found
        self._checkpoints: dict[int, tuple[datetime, str]] = {}
        self._stamps: list[_Stamp] = []

    def see(self, signed: Signed, checkpoint: Statement) -> None:
        if self._authorities:
            self._checkpoints[checkpoint.number] = checkpoint.at, signed.digest

    def check(self, event: CheckpointWitnessed) -> None:
        """One that does not verify is as good as none: it may be by an authority that was used before."""
        self._found.stamps += 1
        if known := self._checkpoints.get(event.checkpoint):
            signed_at, digest = known
            if stamped_at := time_of(event.response, bytes.fromhex(digest), self._authorities):
                self._stamps.append(_Stamp(min(signed_at, stamped_at), stamped_at))

    def doubts(self, start: datetime, end: datetime) -> list[Doubt]:
        """Once all is read. It also completes the findings on the chain."""
        if not self._authorities:
            return []
        doubts, covered_until = [], start
        for signed_at, stamped_at in sorted(self._stamps):
            if covered_until < min(signed_at, end):
                open_for = stamped_at - covered_until
                longest_s = max(self._found.longest_unwitnessed_s or 0, round(open_for.total_seconds(), 1))
                self._found.longest_unwitnessed_s, self._found.witnessed_until = longest_s, signed_at
                doubts += [_doubt(covered_until, min(signed_at, end), _LATE)] * (open_for > _TOO_LATE)
                covered_until = signed_at
        return doubts + [_doubt(covered_until, end, _UNWITNESSED)] * (covered_until < end)


def time_of(response: bytes, digest: bytes, authorities: Authorities) -> datetime | None:
    """The authority's time, if the response is its stamp on that SHA-256."""
    from rfc3161_client import VerificationError, VerifierBuilder, decode_timestamp_response

    try:
        decoded = decode_timestamp_response(response)
        VerifierBuilder(roots=list(authorities)).build().verify(decoded, digest)
    except (VerificationError, ValueError):
        return None
    return decoded.tst_info.gen_time


def _doubt(start: datetime, end: datetime, why: str) -> Doubt:
    return Doubt(start, end, round((end - start).total_seconds(), 3), why)
