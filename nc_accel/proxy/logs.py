"""One line for each event, as text or JSON. Fields travel in `extra`; none holds SQL or a password."""

import json
import logging
import re
import sys
import traceback
from dataclasses import dataclass
from datetime import UTC, datetime

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_BARE = re.compile(r"[\w.:/@\[\]-]+", re.ASCII)


@dataclass(frozen=True)
class LogStyle:
    level: str = "info"
    as_json: bool = False

    def install(self) -> None:
        """Takes over the process's logging. Other packages are silenced, since sqlglot's warnings quote SQL."""
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(Formatter(self.as_json))
        handler.addFilter(lambda record: record.name.partition(".")[0] in ("nc_accel", "asyncio"))
        logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
        logging.getLogger("nc_accel").setLevel(self.level.upper())


class Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level = record.levelname.lower()
        # asyncio follows its first line with the arguments of the call that failed.
        event = record.getMessage().partition("\n")[0]
        fields = {key: value for key, value in vars(record).items() if key not in _STANDARD and value is not None}
        fields["pid"] = record.process
        if record.exc_info and record.exc_info[0]:
            # An exception's own message may quote a statement, so only its type and its place are kept.
            fields["error"] = record.exc_info[0].__name__
            frames = traceback.extract_tb(record.exc_info[2])
            fields["traceback"] = [f"{frame.filename}:{frame.lineno} {frame.name}" for frame in frames]
        if self._as_json:
            return json.dumps({"time": moment, "level": level, "event": event, **fields}, default=str)
        pairs = " ".join(f"{key}={_quote(value)}" for key, value in fields.items())
        return f"{moment} {level:7} {event if event.isprintable() else json.dumps(event)}  {pairs}"


def _quote(value: object) -> str:
    return str(value) if _BARE.fullmatch(str(value)) else json.dumps(value, default=str)
