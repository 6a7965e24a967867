import json
import os
from dataclasses import dataclass

import pytest

from crossbook_app.cli.main import main
from testbed.stack import free_port
from tests.support.instrument import Instrument


@dataclass
class CommandResult:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def rows(self):
        """Return the words of each row of a printed table, without its header and rule."""
        assert self.status == 0, self.err
        return [line.split() for line in self.out.splitlines()[2:]]

    def failed(self, status, saying):
        assert (self.status, self.out) == (status, ""), self.err
        assert self.err.startswith("error: ") and self.err.count("\n") == 1, self.err
        assert saying in self.err
        return True


@pytest.fixture
def offline(monkeypatch, capsys, tmp_path):
    """Run `crossbook WORDS` in this process, from an empty folder, with no exchange to find."""
    for name in [name for name in os.environ if name.startswith("CROSSBOOK_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("CROSSBOOK_ADDRESS", f"127.0.0.1:{free_port()}")
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as ended:
            main([*line.split(), *map(str, more)])
        return CommandResult(ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def cli(offline, monkeypatch, exchange):
    """Run commands as `offline` does, but as the operator of the module's exchange."""
    monkeypatch.setenv("CROSSBOOK_ADDRESS", exchange.target)
    monkeypatch.setenv("CROSSBOOK_OPERATOR_KEY", exchange.key)
    return offline


@pytest.fixture
def instrument(api):
    return Instrument(api)
