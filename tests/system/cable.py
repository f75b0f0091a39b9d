"""A TCP link that a test can cut."""

import asyncio
import contextlib


class Cable:
    """While it is cut it swallows what is sent, as a dead line does, instead of closing."""

    def __init__(self, to_port):
        self._to_port, self._writers, self._is_cut = to_port, [], False

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._carry, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.mend()

    def cut(self):
        self._is_cut = True

    def mend(self):
        """Connections from before have lost bytes, so they end."""
        self._is_cut = False
        while self._writers:
            self._writers.pop().transport.abort()

    async def _carry(self, reader, writer):
        self._writers.append(writer)
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._to_port)
            self._writers.append(far_writer)
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(1 << 16):
                if not self._is_cut:
                    writer.write(data)
