"""The local server's process: `python -m tdg_flows.server.process HOST PORT {full,brief}`.

It prints its port (or why it has none) at once, and "ready" when it answers. It stops when its
standard input closes, so it cannot outlive its parent, even one that was killed. The working
folder holds its state.
"""

import asyncio
import gc
import os
import socket
import sys
import threading
from pathlib import Path
from typing import Any

from tdg.system.locks import locked
from tdg_flows.server.busy import retrying
from tdg_flows.server.guard import guarded

_STOP_SECONDS = 10


class _Server:
    def __init__(self, listener: socket.socket, full: bool) -> None:
        self.listener = listener
        self.full = full
        self.password = os.environ.get("PREFECT_SERVER_API_AUTH_STRING")
        self.ready: Any = None

    async def serve(self) -> None:
        gc.disable()  # start-up makes many objects and little garbage
        import uvicorn
        from prefect.server.api.server import create_app

        with locked(Path("starting.lock")):  # against another server that is starting
            await _create_database()
            api: Any = create_app(ephemeral=not self.full)
        app = guarded(retrying(api), any_host=bool(self.password))
        config = uvicorn.Config(
            app, log_config=None, access_log=False, lifespan="on", timeout_graceful_shutdown=2,
            timeout_keep_alive=60, interface="asgi3",
        )  # fmt: skip
        server = uvicorn.Server(config)
        serving = asyncio.create_task(server.serve([self.listener]))
        while not server.started and not serving.done():
            await asyncio.sleep(0.01)
        gc.freeze()
        gc.enable()
        if server.started:
            self.ready = server
            print("ready", flush=True)
        await serving

    def follow_parent(self, pipe: int) -> None:
        os.read(pipe, 1)  # the parent writes nothing, so this returns when it closes the pipe
        if self.ready is None:
            os._exit(0)
        threading.Timer(_STOP_SECONDS, os._exit, [0]).start()
        self.ready.should_exit = True


async def _create_database() -> None:
    """Create or migrate the database. One whose creation was interrupted is begun again."""
    from prefect.server.database import provide_database_interface

    unfinished = Path("creating")
    if unfinished.exists() or not Path("prefect.db").exists():
        unfinished.touch()
        for part in Path().glob("prefect.db*"):
            part.unlink()
    await provide_database_interface().create_db()
    unfinished.unlink(missing_ok=True)


def _take_stdin() -> int:
    """Move standard input to another descriptor.

    On Windows a library such as NumPy may inspect standard input as it loads, and would wait for
    ever behind a thread that is reading it.
    """
    pipe, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return pipe


def main(host: str, port: str, kind: str) -> None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, int(port)), family=family)
    except OSError as error:
        print(os.strerror(error.errno) if error.errno and error.errno > 0 else error)
        return
    # asyncio skips this for a socket that it did not make, and each reply would wait 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    print(listener.getsockname()[1], flush=True)
    server = _Server(listener, full=kind == "full")
    threading.Thread(target=server.follow_parent, args=[_take_stdin()], daemon=True).start()
    asyncio.run(server.serve())
    os._exit(0)  # everything is on disk, and tearing down the interpreter takes a second


if __name__ == "__main__":
    main(*sys.argv[1:])
