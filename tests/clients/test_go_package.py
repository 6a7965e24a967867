"""The Go README's example runs, against a copy of the module outside the checkout."""

import os
import re
import shutil
import subprocess

import pytest

from testbed.api import Api
from testbed.drivers import ROOT

pytestmark = pytest.mark.go


def test_the_readme_example(tmp_path, example_exchange):
    module, program = tmp_path / "crossbook", tmp_path / "program"
    # Copy what a module's archive would hold: no nested module, and nothing that git ignores.
    shutil.copytree(ROOT / "clients/go", module, ignore=shutil.ignore_patterns("build", "tools"))
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (module / "README.md").read_text(), re.DOTALL))
    program.mkdir()
    (program / "main.go").write_text(blocks["go"])

    def run(script):
        environment = os.environ | example_exchange
        return subprocess.check_output(
            ["sh", "-ec", script], cwd=program, env=environment, text=True
        )

    run("go mod init example")
    run(blocks["sh"].replace("PATH/TO/clients/go", "../crossbook"))
    paid, refused, ask = run("go run .").splitlines()

    assert paid == "ORDER_STATUS_FILLED: paid 6250 USDT for 0.1 BTC"
    assert refused.startswith("refused: INSUFFICIENT_FUNDS: ") and "43750" in refused
    assert ask == "best ask: 0.4 at 62500"

    api = Api(example_exchange["CROSSBOOK_ADDRESS"], example_exchange["CROSSBOOK_KEY"])
    with api.channel:
        pair = {"base_denom": "sat", "quote_denom": "uusdt", "units": "UNITS_DISPLAY"}
        api.PlaceOrder(**pair, order_id="rest", side="SIDE_BUY", quantity="0.4", price="62500")
    paid, _, ask = run("go run .").splitlines()
    assert (paid, ask) == ("ORDER_STATUS_OPEN: paid 0 USDT for 0 BTC", "no asks")
