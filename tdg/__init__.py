"""Linear models for every combination of groups, by completing a low-rank coefficient tensor."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tdg.errors import InputError, TdgWarning

if TYPE_CHECKING:
    from tdg.estimators.classifier import TensorDGClassifier
    from tdg.estimators.loading import load
    from tdg.estimators.regressor import TensorDG
    from tdg.estimators.selector import GroupLassoScreen
    from tdg.estimators.splitter import CellSplit
    from tdg.simulation import simulate

__version__ = "0.1.0"
__all__ = [
    "CellSplit",
    "GroupLassoScreen",
    "InputError",
    "TdgWarning",
    "TensorDG",
    "TensorDGClassifier",
    "load",
    "simulate",
]

# Imported on first use: scikit-learn alone would triple the start-up of the command line.
_HOMES = {
    "CellSplit": "tdg.estimators.splitter",
    "GroupLassoScreen": "tdg.estimators.selector",
    "TensorDG": "tdg.estimators.regressor",
    "TensorDGClassifier": "tdg.estimators.classifier",
    "load": "tdg.estimators.loading",
    "simulate": "tdg.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tdg' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
