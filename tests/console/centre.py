"""A centre and its site: two NATS servers, joined as a leaf node by a cable that a test can cut."""

import json

from tests.conftest import data_folder
from tests.rig import Rig
from tests.system.cable import Cable
from tiepoint.runtime.bus.permissions import users
from tiepoint.runtime.sockets import free_port
from tiepoint.stack import embedded
from tiepoint.stack.data_folder import Site


async def join_a_site(centre, folder, name="hill"):
    """Makes the rig `centre` a centre, before it has started. Returns the site's rig, and the cable."""
    port, file = free_port(), folder / "bus/data/nats.conf"
    config = json.loads(file.read_text())
    config["authorization"]["users"] += users({f"site-{name}": "the-sites-password"})
    file.write_text(json.dumps(config | {"leafnodes": {"listen": f"127.0.0.1:{port}"}}))
    await centre.nats.child.stop()
    await centre.nats.start()
    cable = await centre.enter_async_context(Cable(port))
    hub = f"nats://site-{name}:the-sites-password@127.0.0.1:{cable.port}"
    server = embedded.nats_server(data_folder(folder / name), Site(name, hub))
    await server.start()
    centre.push_async_callback(server.child.stop)
    site = await centre.enter_async_context(Rig(server))
    centre.context["sites"], site.context["site"] = (name,), name
    return site, cable
