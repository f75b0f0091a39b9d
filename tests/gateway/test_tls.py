import ssl

import pytest

from tests.iec104 import STARTDT, Master, set_point, u_frame, until
from tiepoint.stack.certificates import authority, issue


def saved(folder, name, identity):
    for suffix, content in zip((".pem", ".key"), identity, strict=True):
        (folder / f"{name}{suffix}").write_bytes(content)
    return str(folder / f"{name}.pem"), str(folder / f"{name}.key")


async def test_over_tls_only_a_master_with_the_operators_certificate_commands(rig, tmp_path):
    ca = authority()
    trusted, _ = saved(tmp_path, "ca", ca)
    certificate, key = saved(tmp_path, "station", issue(ca, "station", ["127.0.0.1"]))
    await rig.start(operator={"tls": {"certificate": certificate, "key": key, "master_ca": trusted}})

    def showing(issuer):
        context = ssl.create_default_context(cafile=trusted)
        if issuer:
            context.load_cert_chain(*saved(tmp_path, "master", issue(issuer, "master", ["master"])))
        return context

    for tls in (None, showing(None), showing(authority())):
        stranger = await rig.master(start=False, tls=tls)
        stranger.writer.write(u_frame(STARTDT))
        await until(lambda stranger=stranger: stranger.closed)
        assert stranger.controls == []
    with pytest.raises(ssl.SSLCertVerificationError):
        await Master.connect(rig.station, tls=ssl.create_default_context())
    assert await (await rig.master(tls=showing(ca))).request(set_point(301, 500))
    await rig.settles_at(500)
