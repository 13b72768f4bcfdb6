"""Trying a request again when SQLite was busy.

Prefect answers 503 when two transactions collide, and has then changed nothing. Its client waits
seconds before it tries again, and its UI does not try again: the form would fail now and then.
"""

import asyncio

from tdg_flows.server.guard import App, Message, Receive, Scope, Send

# Seconds. On a loaded machine other writers leave only brief gaps, so the tries stay frequent.
_DELAYS = (0.02, 0.05, 0.1, *[0.2] * 40)


def retrying(app: App) -> App:
    async def retry(scope: Scope, receive: Receive, send: Send) -> None:
        received: list[Message] = []
        for delay in _DELAYS if scope["type"] == "http" else ():
            if await _answered(app, scope, _replaying(received, receive), send):
                return
            await asyncio.sleep(delay)
        await app(scope, _replaying(received, receive) if received else receive, send)

    return retry


def _replaying(received: list[Message], receive: Receive) -> Receive:
    """A `receive` that starts with what earlier tries were given."""
    again = received.copy()

    async def replay() -> Message:
        if again:
            return again.pop(0)
        received.append(await receive())
        return received[-1]

    return replay


async def _answered(app: App, scope: Scope, receive: Receive, send: Send) -> bool:
    """Serve the request, unless the answer is 503."""
    busy = False

    async def unless_busy(message: Message) -> None:
        nonlocal busy
        busy = busy or message.get("status") == 503
        if not busy:
            await send(message)

    try:
        await app(dict(scope), receive, unless_busy)
    except Exception:
        if not busy:
            raise
    return not busy
