"""A command's connection to Prefect, from before Prefect is imported until the last record."""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from tdg_flows.console import stopping
from tdg_flows.server import claims
from tdg_flows.server.api import Api
from tdg_flows.server.local import LocalServer, advertised_server, private_settings
from tdg_tasks.execution.failures import OperationError

BRIEF = "TDG_BRIEF_SERVER"  # set while a command uses a server of its own
_QUIET = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_INTERNAL_LOGGING_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_TO_API_BATCH_INTERVAL": "0.5",
}
_REFUSED_SECONDS = 5  # how long a server may refuse connections before it counts as dead
_SILENT_SECONDS = 60  # and how long one that accepts them may fail to answer


@dataclass
class Session:
    """The API in use, the `local` server if this process started it, and its `names` in claims."""

    api: Api
    local: LocalServer | None
    names: tuple[str, str]

    def lost(self) -> OperationError:
        return OperationError(
            f"The Prefect server at {self.api.url} stopped answering. Finished stages are cached: "
            "run the same command again, with the server back or with --direct."
        )

    def watch(self, done: threading.Event) -> None:
        """End the process if the server dies; Prefect would retry for minutes and lose records."""
        answered = time.monotonic()
        while not done.wait(1):
            if (problem := self.problem_now()) is None:
                claims.settle_dead(self.api, self.names)
                answered = time.monotonic()
            refused = isinstance(getattr(problem, "reason", None), ConnectionRefusedError)
            patience = _REFUSED_SECONDS if refused else _SILENT_SECONDS
            if time.monotonic() - answered > patience and not done.is_set():
                stopping.stop_now(str(self.lost()), 1)

    def problem_now(self) -> OSError | None:
        try:
            self.api.call("/health")
        except OSError as error:
            return None if _is_for_prefect(error) else error
        return None


def configured_server() -> Api | None:
    """The server that PREFECT_API_URL names."""
    if not (url := os.environ.get("PREFECT_API_URL")):
        return None
    credentials = (os.environ.get(f"PREFECT_API_{name}") for name in ("AUTH_STRING", "KEY"))
    return Api(url.rstrip("/"), *credentials)


@contextmanager
def connected(
    serve_on: tuple[str, int] | None = None, history_seconds: float = math.inf
) -> Iterator[Session]:
    """Point Prefect at PREFECT_API_URL, else at a running `tdg serve`, else at a new server.

    Enter this before importing Prefect. With `serve_on`, the new server is a full one.
    """
    os.environ.pop("PREFECT_PROFILE", None)
    os.environ.update(_QUIET | dict(os.environ) | private_settings())
    configured = configured_server()
    api, local = configured or (None if serve_on else advertised_server()), None
    with ExitStack() as stack:
        if api is None:
            full = serve_on is not None
            local = LocalServer(*serve_on or (), full=full, history_seconds=history_seconds)
            api, os.environ[BRIEF] = local.api, "" if full else "1"
            stack.callback(local.stop)
            stack.enter_context(stopping.on_stop(local.stop))
        else:
            _check(api)
        names = (api.url if configured else claims.LOCAL, api.url)
        os.environ.update({"PREFECT_API_URL": api.url, claims.SERVER: names[0]})
        if api.password:
            os.environ["PREFECT_API_AUTH_STRING"] = api.password
        with stopping.on_stop(lambda: claims.cancel_own(api, names)):
            yield Session(api, local, names)


@contextmanager
def watched(session: Session) -> Iterator[None]:
    """Wait for the server, then turn its death into one plain message."""
    if session.local:
        session.local.wait_until_ready()
    done = threading.Event()
    threading.Thread(target=session.watch, args=[done], daemon=True).start()
    try:
        yield
    except Exception:
        if session.problem_now():
            raise session.lost() from None
        raise
    finally:
        done.set()


def _check(api: Api) -> None:
    """Fail now, and plainly, if the server is not there."""
    try:
        api.call("/flows/count", {})
    except OSError as error:
        if _is_for_prefect(error):
            return
        remedy = (
            "Set PREFECT_API_AUTH_STRING or PREFECT_API_KEY"
            if getattr(error, "code", None) == 401
            else "Start it, correct PREFECT_API_URL (it ends in /api), unset it for a local server"
        )
        raise OperationError(
            f"Cannot use the Prefect server at {api.url}: {getattr(error, 'reason', error)}. "
            f"{remedy}, or add --direct."
        ) from None


def _is_for_prefect(error: OSError) -> bool:
    """A live server may want a CSRF token, TLS settings or a retry, as Prefect's client has."""
    return getattr(error, "code", None) in (403, 503) or "CERTIFICATE" in str(error)
