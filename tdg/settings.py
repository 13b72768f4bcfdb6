"""Validated settings: which columns play which part, and how to fit."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Annotated, Any, Literal, Self, TypeVar, cast

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

from tdg.errors import InputError, suggestion

Method = Literal["auto", "refined", "spectral", "additive", "pooled", "dense"]
Family = Literal["gaussian", "binomial", "poisson"]
Nonlinear = Literal["none", "splines", "boosted", "auto"]
NewLevels = Literal["error", "predict"]
Solver = Literal["block", "group-lasso"]
Weighting = Literal["auto", "survey", "frequency"]
Alpha = Annotated[float, Field(gt=0, allow_inf_nan=False)] | Literal["cv"] | None
Stage = TypeVar("Stage", bound=Callable[..., Any])


class Checked(BaseModel):
    """Frozen settings that refuse unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Build the settings, or raise an `InputError` that names the first wrong key."""
        try:
            return cls(**values)
        except ValidationError as error:
            first = error.errors()[0]
            key = str(first["loc"][0]) if first["loc"] else ""
            if first["type"] == "extra_forbidden":
                hint = suggestion(key, cls.model_fields)
                raise InputError(f"Unknown setting {key!r}.{hint}") from None
            if first["type"] == "missing":
                raise InputError(f"The setting {key!r} is required.") from None
            reasons = dict.fromkeys(
                problem["msg"].removeprefix("Input should be ").removeprefix("Value error, ")
                for problem in error.errors()
                if problem["loc"][:1] == first["loc"][:1]
            )
            expected = " or ".join(reasons)
            if not key:
                raise InputError(expected) from None
            raise InputError(
                f"The setting {key!r} cannot be {values.get(key)!r}: expected {expected}."
            ) from None


class Columns(Checked):
    """The part that each column of the data plays."""

    groups: tuple[str, ...] = Field(min_length=1, description="The group columns.")
    response: str = Field(description="The column to predict.")
    weight: str | None = Field(None, description="A column of row weights.")
    features: tuple[str, ...] = Field(
        (), description="Names or globs of the features. Default: every other column."
    )
    exclude: tuple[str, ...] = Field((), description="Names or globs of columns to leave out.")
    categorical: tuple[str, ...] = Field(
        (), description="Features to treat as categories although they look like numbers."
    )
    recode: dict[str, dict[str, str]] = Field(
        {}, description="Labels to rename or merge, as {column: {old: new}}."
    )
    label_case: Literal["auto", "merge", "keep"] = Field(
        "auto", description="Whether labels that differ only in case are one level."
    )
    trials: str | None = Field(
        None, description="For 'binomial': the column of trials, of which the response counts some."
    )
    exposure: str | None = Field(
        None, description="For 'poisson': the column of time or size over which counts arose."
    )
    subject: str | None = Field(
        None, description="A column that names each row's subject, such as a patient or a line."
    )

    ordered: tuple[str, ...] | dict[str, tuple[Any, ...]] = Field(
        (),
        description="Group columns whose levels have an order, such as year. For labels, state it "
        "as {column: [first, second, ...]}.",
    )

    @field_validator("ordered", mode="before")
    @classmethod
    def _names_or_orders(cls, given: Any) -> Any:
        """A list may mix names with stated orders."""
        if given is None or isinstance(given, str):
            return [name.strip() for name in (given or "").split(",") if name.strip()]
        if isinstance(given, list | tuple) and any(isinstance(item, dict) for item in given):
            each = (item if isinstance(item, dict) else {item: ()} for item in given)
            return {name: labels for item in each for name, labels in item.items()}
        return given

    @property
    def orders(self) -> dict[str, tuple[Any, ...]]:
        """Each ordered column's stated labels, if any."""
        return self.ordered if isinstance(self.ordered, dict) else dict.fromkeys(self.ordered, ())

    @property
    def size(self) -> str | None:
        return self.trials or self.exposure


class Settings(Checked):
    """How to fit. `TensorDG` documents each field."""

    method: Method = Field(
        "auto",
        description="refined, spectral, additive, pooled or dense; or auto for their stack.",
    )
    ranks: tuple[PositiveInt, ...] | None = Field(
        None, description="Tucker ranks, the features' first. Default: chosen from the data."
    )
    screening: bool | Literal["auto"] = Field(
        "auto", description="Group-Lasso screening; 'auto' screens when cells are too small."
    )
    alpha: Alpha = Field(
        None, description="Screening penalty: a number, 'cv', or unset for the noise-level rule."
    )
    solver: Solver = Field("block", description="The group-Lasso solver.")
    fit_intercept: bool = Field(True, description="Give each cell an intercept.")
    standardize: bool = Field(True, description="Scale features by their pooled deviation.")
    sample_split: bool = Field(False, description="Use the paper's sample split.")
    body: dict[str, tuple[Any, ...]] | None = Field(
        None, description="The body's levels for each group column. Default: found from the data."
    )
    arms: dict[str, tuple[Any, ...]] | None = Field(
        None, description="For a group column, the levels of the others that form its arms."
    )
    cv: int = Field(5, ge=0, le=50, description="Folds of held-out cells; 0 turns them off.")
    weighting: Weighting = Field(
        "auto", description="Whether weights are survey weights or counts of repeated rows."
    )
    random_state: int = Field(0, ge=0, description="Seed for folds and splits.")
    family: Family = Field(
        "gaussian",
        description="The response: gaussian, binomial for yes/no, or poisson for counts.",
    )
    log_response: bool = Field(
        False, description="Fit the response's logarithm, and predict in its own units."
    )
    nonlinear: Nonlinear = Field(
        "none", description="Curved effects: none, splines, boosted, or auto to choose among them."
    )
    subject_effects: bool = Field(
        False, description="Add a known subject's own effect to its predictions. Stores the keys."
    )
    new_levels: NewLevels = Field(
        "error",
        description="For a level of which nothing is known: an error, or predict it as one more "
        "level of the population.",
    )

    @property
    def splits_rows(self) -> bool:
        """Whether screening or `ols` divides each cell's rows."""
        return self.sample_split or self.alpha == "cv"

    @property
    def has_curves(self) -> bool:
        """Whether features are derived from the encoded ones."""
        return self.nonlinear != "none"

    @property
    def needs_rows(self) -> bool:
        """Whether a stage needs single rows, so that ingest may not condense them."""
        return self.splits_rows or self.family != "gaussian" or self.has_curves

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.cv == 1 or (self.cv == 0 and self.method == "auto"):
            raise ValueError(
                "The setting 'cv' must be 2 or more, or 0 with a method other than 'auto'."
            )
        if self.log_response and self.family != "gaussian":
            raise ValueError(f"'log_response' is for the family 'gaussian', not {self.family!r}.")
        return self

    def check_against(self, columns: Columns) -> None:
        """Raise if a setting needs a column that is not named."""
        if self.subject_effects and not columns.subject:
            raise InputError("'subject_effects' needs 'subject': the column that names subjects.")

    def read_by(self, stage: Callable[..., Any]) -> dict[str, Any]:
        """The settings that `stage` depends on, which are part of its cache key."""
        return {name: getattr(self, name) for name in vars(stage)["reads"]}

    def shown_to(self, stage: Callable[..., Any]) -> Self:
        """Those settings alone, so that a stage cannot read past its cache key."""
        return cast(Self, SimpleNamespace(**self.read_by(stage)))


def reads(*names: str) -> Callable[[Stage], Stage]:
    """Declare the settings that a stage depends on."""

    def declare(stage: Stage) -> Stage:
        vars(stage)["reads"] = names
        return stage

    return declare
