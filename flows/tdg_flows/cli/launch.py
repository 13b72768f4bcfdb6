"""Carrying out a command's request: as a Prefect flow, or in this process with `--direct`."""

import gc
import pkgutil
from contextlib import nullcontext
from typing import Any, cast

from tdg.config import Config, Placement, Request, input_tables
from tdg.errors import InputError
from tdg.read.table import input_files
from tdg.store.runs import check_destination
from tdg_flows.alerts.outcomes import Alerts
from tdg_flows.cli.display import showing_progress
from tdg_flows.server.session import connected, watched


def launch(flow: str, request: Request, *, direct: bool) -> Any:
    """The result of the flow of this name, or of its twin in `tdg_flows.engine.direct`."""
    if direct and getattr(request, "dask", None):
        raise InputError("Dask is reached through Prefect. Leave out --direct, or 'dask'.")
    # These are checked again in the flow, but a mistake should not wait for a server.
    with Alerts(cast(Config, request)).on_failure() if flow == "fit" else nullcontext():
        for _, table in input_tables(request):
            input_files(table)
        if isinstance(request, Placement) and request.out:
            check_destination(request.out, overwrite=request.overwrite)
    with showing_progress() as display:
        if direct:
            return _imported(f"tdg_flows.engine.direct:{flow}")(request)
        with connected() as session:
            display.start("connecting to Prefect")
            run = _imported(f"tdg_flows.{flow}:{flow}")
            with watched(session):
                display.finish("connecting to Prefect")
                return _call(run, request)


def _imported(name: str) -> Any:
    """Imports make many objects and little garbage, so the collector is spared them for good."""
    gc.disable()
    try:
        return pkgutil.resolve_name(name)
    finally:
        gc.freeze()
        gc.enable()


def _call(flow: Any, request: Request) -> Any:
    from tdg_flows.engine.parameters import parameters_for
    from tdg_flows.engine.runner import send_records

    try:
        return flow(**parameters_for(flow, request))
    finally:
        send_records()
