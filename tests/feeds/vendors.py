"""Stand-ins for vendors, on loopback."""

import asyncio
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from aiohttp import web

from tests.feeds.fixtures import until


@asynccontextmanager
async def web_server(handler, tls=None):
    """Gives the port."""
    runner = web.ServerRunner(web.Server(handler), shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    try:
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


class Stream:
    """A WebSocket vendor: a handler for `web_server`."""

    def __init__(self):
        self.requests, self.sockets, self.heard = [], [], []
        self.refusal = None

    async def __call__(self, request):
        self.requests.append(request)
        if self.refusal:
            return web.Response(status=self.refusal)
        connection = web.WebSocketResponse()
        await connection.prepare(request)
        self.sockets.append(connection)
        async for message in connection:
            self.heard.append(message.data)
        return connection

    async def send(self, text):
        await until(lambda: self.sockets and not self.sockets[-1].closed)
        await self.sockets[-1].send_str(text)

    async def cut(self):
        """Drop the connection without a word."""
        self.requests[-1].transport.abort()
        self.sockets.pop()
        await asyncio.sleep(0)


@contextmanager
def listening(command, port, **options):
    """A server process, from when it accepts connections. It ends with a kill."""
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            for _ in range(2000):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                assert process.poll() is None, f"{command} ended"
                time.sleep(0.01)
            yield process
        finally:
            process.kill()


def nats(folder, port):
    settings = folder / "nats.conf"
    settings.write_text(
        f'server_name: test\nlisten: "127.0.0.1:-1"\njetstream {{ store_dir: "{folder}" }}\n'
        f'mqtt {{ listen: "127.0.0.1:{port}" }}\n'
    )
    return listening([Path(sys.executable).with_name("nats-server"), "-c", settings], port)
