"""Secrets are written as ${NAME} in the settings, read from the environment, and redacted from output."""

import json
import os
import re
from urllib.parse import quote, quote_plus

from tickdex.engine.errors import InputError

VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}")

_URL_USER = re.compile(r"(?<=://)[^/\s]*@")
_URL_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")


def unmet_needs(feed: str, settings: str, kind: str = "feed") -> list[str]:
    """A message for each environment variable that a feed's settings use and that is unset or empty."""
    unset = (name for name in dict.fromkeys(VARIABLE.findall(settings)) if not os.environ.get(name))
    return [f"the {kind} {feed!r} needs the environment variable {name}" for name in unset]


class Secrets:
    """The values of the variables that one feed's settings name."""

    def __init__(self, feed: str, settings: str, kind: str = "feed") -> None:
        if needs := unmet_needs(feed, settings, kind):
            raise InputError(needs[0], "Set it before starting tickdex.")
        self._values: dict[str, str] = {name: os.environ[name] for name in VARIABLE.findall(settings)}
        forms = {
            form
            for value in self._values.values()
            for form in (
                value,
                quote(value),
                quote(value, safe=""),
                quote_plus(value),
                json.dumps(value)[1:-1],
            )
        }
        self._forms = sorted(forms, key=len, reverse=True)

    def __bool__(self) -> bool:
        return bool(self._values)

    def reveal(self, text: str) -> str:
        return VARIABLE.sub(lambda found: self._values.get(found[1], found[0]), text)

    def reveal_url(self, url: str) -> str:
        """Like `reveal`, but percent-encodes values in the URL's user name, password or query."""

        def value(found: re.Match[str]) -> str:
            before, after = url[: found.start()], url[found.end() :]
            escaped = "?" in before or (before.count("/") == 2 and "@" in after.partition("/")[0])
            return quote(self.reveal(found[0]), safe="") if escaped else self.reveal(found[0])

        return VARIABLE.sub(value, url)

    def hide(self, text: str) -> str:
        for form in self._forms:
            text = text.replace(form, "***")
            if text.endswith("…"):  # an excerpt may have been cut inside a secret
                cut = next((n for n in range(len(form), 3, -1) if text.endswith(f"{form[:n]}…")), 0)
                text = f"{text[: -cut - 1]}***…" if cut else text
        return _URL_QUERY.sub(r"\1", _URL_USER.sub("", text))
