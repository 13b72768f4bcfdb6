"""Posting JSON to a URL that is a secret."""

import base64
import json
import urllib.request
from urllib.error import HTTPError
from urllib.parse import SplitResult, unquote, urljoin, urlsplit

from tdg.errors import InputError

_TIMEOUT_SECONDS = 10
_MOVED = (301, 302, 307, 308)
_MOST_REDIRECTS = 5


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow a redirect with a GET, which has no body."""

    def redirect_request(self, *arguments: object) -> None:
        return None


def post(url: str, body: object) -> None:
    """`user:password@` in the URL becomes a header. A redirect within the site is posted to."""
    parts, headers = urlsplit(url), {"Content-Type": "application/json"}
    if "@" in parts.netloc:
        credentials = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(credentials.encode()).decode()}"
    for _ in range(_MOST_REDIRECTS):
        url = without_credentials(parts.geturl())
        request = urllib.request.Request(url, json.dumps(body).encode(), headers)
        try:
            urllib.request.build_opener(_NoRedirects).open(request, None, _TIMEOUT_SECONDS).close()
            return
        except HTTPError as answer:
            answer.close()
            if answer.code not in _MOVED or "Location" not in answer.headers:
                raise
            target = urlsplit(urljoin(url, answer.headers["Location"]))
            if not _is_same_site(parts, target):
                raise InputError(
                    f"It answered with HTTP status {answer.code}, a redirect to another site, "
                    "which is not followed. Put the final address in 'notify'."
                ) from None
            parts = target
    raise InputError("It redirects again and again. Put the final address in 'notify'.")


def without_credentials(url: str) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()


def _is_same_site(old: SplitResult, new: SplitResult) -> bool:
    """Whether the message and the password may go there: to the same server, or to it by TLS."""
    is_upgrade = (old.scheme, new.scheme) == ("http", "https")
    is_same_port = (old.scheme, old.port) == (new.scheme, new.port)
    return old.hostname == new.hostname and (is_upgrade or is_same_port)
