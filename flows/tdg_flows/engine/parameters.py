"""Flows whose flat, typed and described parameters are the fields of a `Request`."""

import inspect
import logging
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

from prefect import Flow, flow, get_client
from prefect.runtime import flow_run
from prefect.states import Failed
from pydantic import Field
from pydantic.fields import FieldInfo

from tdg.config import Request, is_list
from tdg_flows.alerts.events import log_first
from tdg_flows.alerts.notifying import concealed
from tdg_flows.engine import long_settings
from tdg_flows.engine.runner import JobRunner
from tdg_flows.server.claims import claim
from tdg_tasks.execution.failures import HeldError, TimedOutError, plain_message
from tdg_tasks.execution.wrapping import HELD_STATE

R = TypeVar("R", bound=Request)
_OFTEN_SET = ("name", "family", "features", "exclude", "weight")  # they follow the needed fields


def flat_flow(kind: type[Request]) -> Callable[[Callable[[Any], Any]], Flow[..., Any]]:
    """Make a flow of `body(request)`, with a parameter for each field of `kind`.

    The needed ones come first, and say so. A nested parameter would not do: overriding one of its
    fields resets the others. Parameters are checked by `kind`, not by Prefect, so a run fails with
    the message the terminal shows.
    """

    def decorate(body: Callable[[Any], Any]) -> Flow[..., Any]:
        def run(**parameters: Any) -> Any:
            claim(str(flow_run.id))
            try:
                return body(request_from(kind, _without_secrets(parameters)))
            except HeldError as error:  # not Completed: the cohort has not been brought up to date
                log_first(str(error), logging.WARNING)
                return Failed(name=HELD_STATE, message=str(error), data=error)
            except TimedOutError as error:
                log_first(str(error), logging.ERROR)
                JobRunner.give_up()
                return Failed(name="TimedOut", message=str(error), data=error)
            except Exception as error:
                if (message := plain_message(error)) is None:
                    raise
                log_first(message, logging.ERROR)
                return Failed(message=message, data=error)

        def run_name() -> str:
            given = _given(flow_run.parameters)
            texts = {key: value for key, value in given.items() if isinstance(value, str)}
            return f"{body.__name__} {kind.model_construct(None, **texts).title}"

        for attribute in ("__module__", "__name__", "__qualname__", "__doc__"):
            setattr(run, attribute, getattr(body, attribute))
        offered = {k: field for k, field in kind.model_fields.items() if k not in kind.IGNORED}
        offered[long_settings.PARAMETER] = FieldInfo.from_annotated_attribute(
            cast(Any, str | None), Field(None, description=long_settings.DESCRIPTION)
        )
        needed = [k for k, field in offered.items() if field.is_required() or k == "data"]
        needed.sort(key=lambda name: name == "groups")  # after the response, as in a formula
        order = dict.fromkeys(
            [*needed, *(name for name in _OFTEN_SET if name in offered), *offered]
        )
        fields = [_parameter(name, offered[name], name in needed) for name in order]
        run.__signature__ = inspect.Signature(fields)  # type: ignore[attr-defined]
        return flow(
            name=f"tdg-{body.__name__}",
            flow_run_name=run_name,
            task_runner=JobRunner(),
            validate_parameters=False,
            persist_result=False,
            on_failure=[JobRunner.end_process],
        )(run)

    return decorate


def parameters_for(flow: Flow[..., Any], request: Request) -> dict[str, Any]:
    """`request` as the flow's parameters."""
    names = {*flow.parameters.properties}
    parameters = request.model_dump(mode="json", include=names, exclude_defaults=True)
    if notify := parameters.get("notify"):
        parameters["notify"] = concealed(notify, request.title)
    return long_settings.set_aside(parameters)


def request_from(kind: type[R], parameters: dict[str, Any]) -> R:
    """The inverse of `parameters_for`."""
    return kind.checked(**long_settings.taken_back(_given(parameters))).anchored()


def _without_secrets(parameters: dict[str, Any]) -> dict[str, Any]:
    """Take a URL that was typed into a form off the run's page."""
    notify = parameters.get("notify")
    if not isinstance(notify, str) or "://" not in notify:
        return parameters
    hidden = parameters | {"notify": concealed(notify, str(flow_run.id))}
    with get_client(sync_client=True) as client:
        client.update_flow_run(flow_run.id, parameters=hidden)
    return hidden


def _given(parameters: dict[str, Any]) -> dict[str, Any]:
    """Without the fields that a form left empty."""
    return {key: value for key, value in parameters.items() if value not in (None, "")}


def _parameter(name: str, field: FieldInfo, is_needed: bool) -> inspect.Parameter:
    """Text and lists (`race,sex`) get a plain box in the form, which may be left empty."""
    annotation: Any = field.annotation
    default, description = field.default, f"{'Required. ' * is_needed}{field.description}"
    if is_list(annotation):
        annotation, default = str | annotation, ""
        description = f"{description} Separate with commas."
    elif annotation == str | None:
        annotation, default = str, ""
    annotation = Annotated[annotation, Field(description=description)]
    default = inspect.Parameter.empty if field.is_required() else default
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )
