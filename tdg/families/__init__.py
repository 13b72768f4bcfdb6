"""Response families: their links, variances, deviances, ranges, intervals and wording.

Each name that the setting `family` allows is a module here, whose `FAMILY` answers for it.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, get_args

from tdg import settings
from tdg.families import lognormal
from tdg.families.family import Family

FAMILIES: dict[str, Family] = {
    name: import_module(f"{__name__}.{name}").FAMILY for name in get_args(settings.Family)
}


def family_of(record: Mapping[str, Any]) -> Family:
    """The family that a run's manifest names. A run of format 1 names none, and is Gaussian."""
    if record.get("log_response"):
        return lognormal.FAMILY
    return FAMILIES[record.get("family", "gaussian")]
