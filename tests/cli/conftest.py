import json
from dataclasses import dataclass

import pytest

from nc_accel.cli import main


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(dsn, capsys, monkeypatch):
    """Runs nc-accel in this process, on an empty database."""
    monkeypatch.setenv("NC_ACCEL_DSN", dsn)
    monkeypatch.delenv("NC_ACCEL_CATALOG", raising=False)

    def run(*arguments):
        with pytest.raises(SystemExit) as exited:
            main([str(argument) for argument in arguments])
        return Result(exited.value.code, *capsys.readouterr())

    return run
