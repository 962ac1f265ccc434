"""Writes the page, with one model in it, as files that need no server."""

import json
import os
import shutil
from pathlib import Path

from nc_accel.catalog.status import Status
from nc_accel.engines.model import Model
from nc_accel.errors import NcAccelError
from nc_accel.explorer.bundle import make_bundle
from nc_accel.explorer.views import views_of

_STATIC = Path(__file__).with_name("static")
_DATA = "export.js"
"""A page that is opened from disk may load scripts, but not fetch JSON."""
_HEADING = "// Written by nc-accel export.\n"


def check_folder(folder: Path) -> None:
    """Only an earlier export is ever overwritten."""
    if folder.exists() and not folder.is_dir():
        raise NcAccelError(f"{folder} is a file; name a folder")
    if folder.exists() and any(folder.iterdir()):
        data = folder / _DATA
        if not (data.is_file() and data.read_bytes().startswith(_HEADING.encode())):
            raise NcAccelError(f"{folder} holds other files than an export; name an empty or a new folder")


def write_export(model: Model, version: int, status: Status, folder: Path) -> int:
    """Gives the number of bytes written."""
    check_folder(folder)
    bundle = make_bundle(model, version, views_of(model))
    exported = {"freshness": status.state, "reason": status.reason, "bundle": bundle}
    text = json.dumps(exported, separators=(",", ":"), allow_nan=False)
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f"{_DATA}.partial"
    try:
        written = partial.write_text(f'{_HEADING}"use strict";\nconst EXPORTED = {text};\n', "ascii")
        os.replace(partial, folder / _DATA)
    finally:
        partial.unlink(missing_ok=True)
    for source in _STATIC.rglob("*"):
        if source.is_file() and source != _STATIC / _DATA:
            target = folder / source.relative_to(_STATIC)
            target.parent.mkdir(exist_ok=True)
            written += shutil.copyfile(source, target).stat().st_size
    return written
