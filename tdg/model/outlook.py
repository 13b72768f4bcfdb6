"""What a model has learned about its levels as a population."""

from dataclasses import dataclass

from tdg.algebra.arrays import Floats
from tdg.model.uncertainty import Calibration

AVERAGE = "the average"  # the rule for a level of which nothing is known


@dataclass(frozen=True)
class RuleWeights:
    """How a new level's intercept, or its slopes, follow from the levels that have rows.

    `mixing` weighs the rules for mixing those levels, by name. `cell_features` weighs the ridge
    regressions on the features of single cells, from none to the least shrunk.
    """

    mixing: dict[str, float]
    cell_features: tuple[float, ...]


@dataclass(frozen=True)
class Outlook:
    """How to predict a new level of the group column `mode`, and how far off that will be.

    For a level as far from the known ones as the tested ones were, `shared` is the variance of the
    error that all its cells have in common, and `own` that of each cell's own, by `Part`. A row's
    noise grows by the factor `noise`. The error was learned from so many `levels`, and checked on
    so many that were `held_out`.
    """

    mode: int
    intercept: RuleWeights
    slopes: RuleWeights
    shared: Floats
    own: Floats
    noise: float
    levels: int
    held_out: int
    calibration: Calibration

    @property
    def is_average(self) -> bool:
        """Whether nothing that is known of a new level moves it off the average one."""
        both = (self.intercept, self.slopes)
        return all([*w.mixing] == [AVERAGE] and not any(w.cell_features) for w in both)


@dataclass(frozen=True)
class FeatureEffect:
    """What one `term` of a table with this `key` does to a cell's level, for each unit of it.

    `estimate` and `std_error` are in the units of an intercept, and `deviation` is the term's
    own. `on_slopes` is the deviation in a prediction that one deviation of it adds through slopes.
    """

    term: str
    key: tuple[str, ...]
    estimate: float
    std_error: float
    deviation: float
    on_slopes: float
    is_merged: bool
