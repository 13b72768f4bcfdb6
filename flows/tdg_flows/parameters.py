"""Flows whose flat, typed and described parameters are the fields of a `Request`."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

from prefect import Flow, flow, get_run_logger
from prefect.runtime import flow_run
from prefect.states import Failed
from pydantic import Field
from pydantic.fields import FieldInfo

from tdg.config import Request, is_list
from tdg_flows.runner import JobRunner
from tdg_flows.server.claims import claim
from tdg_tasks.failures import plain_message


def flat_flow(kind: type[Request]) -> Callable[[Callable[[Any], Any]], Flow[..., Any]]:
    """Make a flow of `body(request)`, with a parameter for each field of `kind`.

    A nested parameter would not do: overriding one of its fields resets the others. Parameters
    are checked by `kind`, not by Prefect, so a run fails with the message the terminal shows.
    """

    def decorate(body: Callable[[Any], Any]) -> Flow[..., Any]:
        def run(**parameters: Any) -> Any:
            claim(str(flow_run.id))
            try:
                return body(kind.checked(**_given(parameters)).anchored())
            except Exception as error:
                if (message := plain_message(error)) is None:
                    raise
                get_run_logger().error("%s", message)
                return Failed(message=message, data=error)

        def run_name() -> str:
            given = _given(flow_run.parameters)
            texts = {key: value for key, value in given.items() if isinstance(value, str)}
            return f"{body.__name__} {kind.model_construct(None, **texts).title}"

        for attribute in ("__module__", "__name__", "__qualname__", "__doc__"):
            setattr(run, attribute, getattr(body, attribute))
        fields = [_parameter(name, field) for name, field in kind.model_fields.items()]
        fields.sort(key=lambda field: field.name != "name")  # the form opens with the cohort's name
        run.__signature__ = inspect.Signature(fields)  # type: ignore[attr-defined]
        return flow(
            name=f"tdg-{body.__name__}",
            flow_run_name=run_name,
            task_runner=JobRunner(),
            validate_parameters=False,
            persist_result=False,
        )(run)

    return decorate


def parameters_for(flow: Flow[..., Any], request: Request) -> dict[str, Any]:
    """`request` as the flow's parameters."""
    names = {*flow.parameters.properties}
    return request.model_dump(mode="json", include=names, exclude_defaults=True)


def _given(parameters: dict[str, Any]) -> dict[str, Any]:
    """Without the fields that a form left empty."""
    return {key: value for key, value in parameters.items() if value not in (None, "")}


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Text and lists (`race,sex`) get a plain box in the form, which may be left empty."""
    annotation: Any = field.annotation
    default, description = field.default, field.description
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
