"""The few calls to Prefect's REST API that must work without importing Prefect."""

import base64
import json
import urllib.request
from dataclasses import dataclass
from http.client import HTTPException
from typing import Any

_ANSWER_SECONDS = 30  # a loaded server is slow, where one that is down refuses at once
_UNFINISHED = {"state": {"type": {"any_": ["PENDING", "RUNNING", "SCHEDULED"]}}}


@dataclass(frozen=True)
class Api:
    """A Prefect API. `password` is `user:password`; `key` is a Prefect Cloud key."""

    url: str
    password: str | None = None
    key: str | None = None

    def call(self, path: str, body: Any = None) -> Any:
        """GET `path`, or POST `body` to it. Any failure is an `OSError`."""
        headers = {"Content-Type": "application/json"}
        if self.password:
            headers["Authorization"] = "Basic " + base64.b64encode(self.password.encode()).decode()
        elif self.key:
            headers["Authorization"] = f"Bearer {self.key}"
        data = None if body is None else json.dumps(body).encode()
        try:
            request = urllib.request.Request(self.url + path, data, headers)
            with urllib.request.urlopen(request, timeout=_ANSWER_SECONDS) as response:
                return json.load(response)
        except (HTTPException, ValueError) as error:
            raise OSError(f"not a Prefect API ({error})") from None

    def abandon(self, flow_run: str, state: str, message: str) -> None:
        """Record that a flow run and its tasks will not finish, unless they have."""
        of_run = {"id": {"any_": [flow_run]}}
        change = {"state": {"type": state, "message": message}, "force": True}
        for run in self.call("/flow_runs/filter", {"flow_runs": of_run | _UNFINISHED}):
            self.call(f"/flow_runs/{run['id']}/set_state", change)
        for run in self.call("/task_runs/filter", {"flow_runs": of_run, "task_runs": _UNFINISHED}):
            self.call(f"/task_runs/{run['id']}/set_state", change)
