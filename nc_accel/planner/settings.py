"""The `nc_accel.*` settings, and the hints that override them for one statement."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from nc_accel.errors import NcAccelError

DEFAULTS = {"mode": "auto", "max_error": "0.02", "engine": "auto", "notices": "on"}

_CHOICES = {"mode": ("auto", "hinted", "exact"), "engine": ("auto", "rollup", "network")}
_SWITCH = {**dict.fromkeys(("on", "true", "yes", "1"), True), **dict.fromkeys(("off", "false", "no", "0"), False)}
_OURS = re.compile(r"\b(exact|approx)\b\s*(\([^()]*\)|\()?", re.IGNORECASE)
_OTHERS = re.compile(r"\b(?!(?:exact|approx)\b)\w++\s*+\([^()]*\)", re.IGNORECASE)
_OPTION = re.compile(r"\s*(\w+)\s*=\s*'?([^']*?)'?\s*")
_USAGE = "write /*+ EXACT */, /*+ APPROX */ or /*+ APPROX(max_error=0.05, engine=network) */"


@dataclass(frozen=True, slots=True)
class Settings:
    mode: str = DEFAULTS["mode"]
    max_error: float = float(DEFAULTS["max_error"])
    engine: str = DEFAULTS["engine"]
    notices: bool = True

    @classmethod
    def read(cls, texts: Mapping[str, str | None]) -> "Settings":
        """From the values that Postgres holds. One that was never set, or was reset, has its default."""
        return cls(**{name: read_setting(name, text) for name, text in texts.items() if text})


@dataclass(frozen=True, slots=True)
class Hint:
    exact: bool = False
    approx: bool = False
    options: tuple[tuple[str, Any], ...] = ()

    def apply(self, settings: Settings) -> Settings:
        """A statement's own hint outranks the session's settings, unless the mode is `exact`."""
        if not self.approx or settings.mode == "exact":
            return settings
        return replace(settings, mode="auto", **dict(self.options))


NO_HINT = Hint()


def read_setting(name: str, text: str) -> Any:
    value = text.strip().lower()
    if name == "max_error":
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if number >= 0:
            return number
        expected = "a share of 0 or more, such as 0.05, or 'Infinity'"
    elif name == "notices":
        if value in _SWITCH:
            return _SWITCH[value]
        expected = "on or off"
    elif name in _CHOICES:
        if value in _CHOICES[name]:
            return value
        expected = "one of " + ", ".join(_CHOICES[name])
    else:
        raise NcAccelError(f"there is no setting nc_accel.{name}; there are {', '.join(DEFAULTS)}")
    raise NcAccelError(f'nc_accel.{name} must be {expected}, not "{text[:80]}"')


def read_hints(comments: Iterable[str]) -> Hint:
    """Reads the inside of `/*+ ... */` comments. Hints for other tools, such as `SeqScan(t)`, are passed over.

    >>> read_hints(["SeqScan(t) approx(max_error = 0.1)"])
    Hint(exact=False, approx=True, options=(('max_error', 0.1),))
    """
    exact = approx = False
    options: dict[str, Any] = {}
    for comment in comments:
        ours = _OTHERS.sub(" ", comment)
        found = _OURS.findall(ours)
        for word, arguments in found:
            if arguments == "(":
                raise _malformed(comment, "a parenthesis is not closed")
            if word.lower() == "exact":
                if arguments[1:-1].strip():
                    raise _malformed(comment, "EXACT takes no options")
                exact = True
                continue
            approx = True
            for option in filter(str.strip, arguments[1:-1].split(",")):
                match = _OPTION.fullmatch(option)
                if not match or match[1].lower() not in ("max_error", "engine"):
                    raise _malformed(comment, f'"{option.strip()[:80]}" is not max_error=... or engine=...')
                try:
                    options[match[1].lower()] = read_setting(match[1].lower(), match[2])
                except NcAccelError as error:
                    raise _malformed(comment, str(error).removeprefix("nc_accel.")) from None
        if found and "=" in _OURS.sub("", ours):
            raise _malformed(comment, "options belong in parentheses")
    return Hint(exact, approx, tuple(options.items()))


def _malformed(comment: str, cause: str) -> NcAccelError:
    return NcAccelError(f"malformed hint /*+{comment[:120]}*/: {cause}; {_USAGE}")
