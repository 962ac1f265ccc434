"""Templates as TOML files."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from nc_accel.errors import NcAccelError
from nc_accel.template.describe import did_you_mean
from nc_accel.template.spec import DimensionSpec, Template

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_EXPECTED = {
    "dict_type": "a table",
    "model_type": "a table, such as {} or { step = 10 }",
    "tuple_type": "a list",
    "string_type": "text in quotes",
    "int_type": "a whole number",
    "finite_number": "a finite number",
}


def encoding_of(start: bytes) -> str:
    """The codec for a text file that starts with these bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """A file's text, whatever its byte-order mark and line endings."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise NcAccelError(f"cannot read {path}: {error.strerror}") from None
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise NcAccelError(f"{path}, line {line}: the text is neither UTF-8 nor UTF-16; save it as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read_template(path: str | Path) -> Template:
    """The template in a file. Without a `name`, it is named after the file."""
    path = Path(path)
    text = read_text(path)
    try:
        return parse_template({"name": path.stem, **tomllib.loads(text)})
    except tomllib.TOMLDecodeError as error:
        hint = "; it has no-break spaces, as text pasted from a page often does" if "\xa0" in text else ""
        raise NcAccelError(f"{path} is not valid TOML: {error}{hint}") from None
    except NcAccelError as error:
        raise NcAccelError(f"{path}: {error}") from None


def parse_template(data: Mapping[str, Any]) -> Template:
    """Validates plain data, and words the first fault for the template's author."""
    try:
        return Template.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise NcAccelError(_wording(fault)) from None


def template_data(template: Template) -> dict[str, Any]:
    """The inverse of `parse_template`, without the keys that are at their defaults."""
    return template.model_dump(mode="json", exclude_defaults=True)


def template_toml(template: Template) -> str:
    """The template as a file would hold it, a dimension to a line."""
    data = template_data(template)
    dimensions = data.pop("dimensions")
    lines = [*map(_pair, data.items()), "", "[dimensions]", *map(_pair, dimensions.items())]
    return "\n".join(lines) + "\n"


def _pair(item: tuple[str, Any]) -> str:
    key = tomli_w.dumps({item[0]: 0}).removesuffix(" = 0\n")
    return f"{key} = {_inline(item[1])}"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(map(_pair, value.items())) + " }" if value else "{}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def _wording(fault: Mapping[str, Any]) -> str:
    kind, given = fault["type"], fault["input"]
    keys = [key for key in fault["loc"] if isinstance(key, str)]
    number = len(keys) > 3 and keys[0] == "dimensions" and keys[2] in ("step", "range")
    place = ".".join(keys[:3] if number else keys)
    if kind == "extra_forbidden":
        fields = list({1: Template.model_fields, 3: DimensionSpec.model_fields}.get(len(keys), {}))
        hint = did_you_mean(keys[-1], fields) or (f"; the keys here are {', '.join(fields)}" if fields else "")
        return f"unknown key {place}{hint}"
    if keys[:1] == ["dimensions"] and len(keys) == 2 and keys[1] in Template.model_fields and kind == "model_type":
        return f"{keys[1]} is below [dimensions], where it reads as a column; move it above"
    if keys[2:] == ["range"] and kind in ("missing", "too_long", "tuple_type"):
        return f"{place} must be [low, high], not {given!r}"
    if kind == "missing":
        return f"the key {place} is missing"
    if kind in ("too_short", "string_too_short"):
        return f"{place} must not be empty"
    if kind == "value_error":
        return f"{place}: {fault['ctx']['error']}" if place else str(fault["ctx"]["error"])
    if kind == "literal_error":
        return f"{place} must be {fault['ctx']['expected']}, not {given!r}"
    if expected := "a finite number" if number else _EXPECTED.get(kind):
        return f"{place} must be {expected}, not {given!r}"
    return f"{place}: {fault['msg']}"
