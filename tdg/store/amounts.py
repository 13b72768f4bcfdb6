"""Sizes and ages as people write them: 5GB, 30d."""

import math
import re

from tdg.errors import InputError

BYTES = {"B": 1, "KB": 10**3, "MB": 10**6, "GB": 10**9, "TB": 10**12}
SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


def amount(text: str | None, units: dict[str, int]) -> float:
    """'5GB' or '30d' in the smallest unit. None is no limit, and only zero needs no unit."""
    if text is None or text == "0":
        return math.inf if text is None else 0
    for unit, factor in units.items():
        if match := re.fullmatch(rf"(\d+(?:\.\d+)?) ?{unit}", text, re.IGNORECASE):
            return float(match[1]) * factor
    raise InputError(f"Cannot read {text!r}. Give a number and one of {', '.join(units)}.")


def spelled(amount: float, units: dict[str, int]) -> str:
    """`amount` in the largest unit that it reaches."""
    unit = [name for name, factor in units.items() if factor <= max(amount, 1)][-1]
    return f"{amount / units[unit]:.3g} {unit}"
