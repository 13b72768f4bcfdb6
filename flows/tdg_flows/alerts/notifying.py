"""Sending a message to the targets of the setting `notify`, whose URLs are secrets.

No error or log from here quotes a URL, and Prefect is given a reference in its place.
"""

import logging
import os
import sys
from dataclasses import asdict, dataclass
from typing import Any

from tdg.errors import InputError
from tdg.system import files
from tdg_flows.alerts import webhooks

_ENV, _BLOCK = "env:", "block:"
_WEBHOOK = ("http://", "https://")
# A label such as <!channel> or @everyone must not call a chat room, nor <a …> make a link in mail.
_INERT = str.maketrans({"<": "‹", ">": "›", "@": "@\u2060"})


@dataclass(frozen=True)
class Message:
    """The `outcome` of a refit is "held", "failed" or "warned".

    `run` is its folder, and `link` leads to its page in the UI or else to its report.
    """

    cohort: str
    outcome: str
    run: str | None
    text: str
    link: str | None = None

    @property
    def title(self) -> str:
        verb = {"held": "was held", "failed": "failed", "warned": "went live with warnings"}
        return f"tdg: the refit of {self.cohort} {verb[self.outcome]}"


def concealed(notify: str, cohort: str) -> str:
    """`notify` without its URLs, which go to a variable for this process and its children."""
    references = [target for target in notify.split() if target.startswith((_ENV, _BLOCK))]
    if urls := [target for target in notify.split() if target not in references]:
        variable = f"TDG_NOTIFY_{files.digest(cohort.encode())[:8].upper()}"
        os.environ[variable] = " ".join(urls)
        references.append(_ENV + variable)
    return " ".join(references)


def check(notify: str) -> None:
    """Refuse targets that could never be reached. Nothing is sent."""
    for target in notify.split():
        for address in _addresses(target):
            if not address.startswith((_BLOCK, *_WEBHOOK)):
                _apprise(address, required=True)


def send(notify: str, message: Message) -> list[str]:
    """Tell every target. Returns a warning for each that could not be told."""
    problems = []
    for target in notify.split():
        try:
            addresses = _addresses(target)
        except InputError as error:
            problems.append(f"Could not notify a target. {error}")
            continue
        for address in addresses:
            try:
                _deliver(address, message)
            except Exception as error:  # a library's message may quote the URL
                cause = error if isinstance(error, InputError) else _cause(error)
                problems.append(f"Could not notify a {address.partition(':')[0]} target. {cause}")
    return problems


def _addresses(target: str) -> list[str]:
    if not target.startswith(_ENV):
        return [target]
    variable = target.removeprefix(_ENV)
    addresses = os.environ.get(variable, "").split()
    if not addresses or not all("://" in address for address in addresses):
        raise InputError(f"The setting 'notify' names the variable {variable}, which holds no URL.")
    return addresses


def _deliver(address: str, message: Message) -> None:
    text = message.text.translate(_INERT)
    if address.startswith(_BLOCK):
        _block(address.removeprefix(_BLOCK)).notify(text, subject=message.title)
    elif service := _apprise(address, required=not address.startswith(_WEBHOOK)):
        if not service.notify(text, message.title, "warning", body_format="text"):
            raise InputError("It did not answer, or refused the message.")
    else:
        webhooks.post(address, {"title": message.title, **asdict(message)})


def _apprise(url: str, required: bool) -> Any:
    """Apprise's client for `url`. It knows the webhooks of Slack, Discord and others by sight."""
    from apprise import Apprise, AppriseAsset

    logging.getLogger("apprise").disabled = True
    service = Apprise(asset=AppriseAsset(http_redirects=False))  # which would lose the body
    if not service.add(url) and required:
        raise InputError(
            f"The setting 'notify' has a {url.partition(':')[0]}:// URL that Apprise cannot use. "
            "Check it with `apprise --dry-run`."
        )
    return service


def _block(name: str) -> Any:
    if "prefect" not in sys.modules:
        raise InputError("A block is read from Prefect's server, which was not reached.")
    import prefect.blocks.notifications  # noqa: F401 (this registers its blocks)
    from prefect.blocks.abstract import NotificationBlock
    from prefect.blocks.core import Block

    try:
        block: Any = Block.load(name)
    except (ValueError, KeyError):
        raise InputError(f"The server has no block {name} that can be loaded here.") from None
    if not isinstance(block, NotificationBlock):
        raise InputError(f"{name} is not a notification block.")
    block._raise_on_failure = True
    return block


def _cause(error: Exception) -> str:
    if status := getattr(error, "code", None):
        return f"It answered with HTTP status {status}."
    reason = getattr(error, "reason", error)
    return f"{getattr(reason, 'strerror', None) or type(reason).__name__}."
