"""Keeping other web pages away from the server.

CORS headers only hide the response: a page could still POST, or open a WebSocket, and start a
run. So such requests are refused before Prefect sees them.
"""

import ipaddress
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any
from urllib.parse import urlsplit

# The parts of ASGI, the interface between uvicorn and Prefect's application.
Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_allowed(headers: dict[bytes, bytes], any_host: bool) -> bool:
    """Whether a request comes from the UI itself or from a program.

    Without a password the Host must name loopback, or a page could point its own name at us.
    """
    host, origin = (headers.get(name, b"").decode("latin-1") for name in (b"host", b"origin"))
    try:
        same_origin = not origin or urlsplit(origin).netloc == host
        return same_origin and (any_host or is_loopback(urlsplit(f"//{host}").hostname or ""))
    except ValueError:
        return False


def guarded(app: App, any_host: bool) -> App:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or is_allowed(dict(scope["headers"]), any_host):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await send({"type": "http.response.start", "status": 403, "headers": []})
            await send({"type": "http.response.body", "body": b"Other origins are not allowed."})

    return guard
