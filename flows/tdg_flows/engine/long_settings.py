"""Settings too long for Prefect, which allows 512 KB for a run's parameters, go in a file."""

import json
from typing import Any

from tdg.errors import InputError
from tdg.store.cohorts import read_record
from tdg.system import files
from tdg_flows.server.local import state_folder

PARAMETER = "long_settings"
DESCRIPTION = "A JSON file of settings too long for this form. tdg fills this in by itself."
_LONGEST = 30_000  # bytes of one setting, so that all the lists and tables fit together


def set_aside(parameters: dict[str, Any]) -> dict[str, Any]:
    """`parameters`, with the long ones replaced by the name of a file that holds them."""
    long = {key: value for key, value in parameters.items() if len(json.dumps(value)) > _LONGEST}
    if not long:
        return parameters
    content = json.dumps(long).encode()
    path = (state_folder() / "settings" / f"{files.digest(content)}.json").as_posix()
    files.write_bytes(path, content)
    return {key: value for key, value in parameters.items() if key not in long} | {PARAMETER: path}


def taken_back(parameters: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `set_aside`. A parameter that is not empty overrides the file."""
    given = {key: value for key, value in parameters.items() if key != PARAMETER}
    if not (path := parameters.get(PARAMETER)):
        return given
    if not (long := read_record(path)):
        raise InputError(
            f"The settings in {path} are missing or damaged. Restart `tdg serve`, or run the "
            "command again, to write them anew."
        )
    return given | {key: value for key, value in long.items() if not given.get(key)}
