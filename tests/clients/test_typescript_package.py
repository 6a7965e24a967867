"""The TypeScript README's example runs against the package as npm installs it."""

import json
import os
import re
import subprocess

import pytest

from testbed.drivers import ROOT

pytestmark = pytest.mark.typescript
CLIENT = ROOT / "clients/typescript"

STUBS = """
import { Client, fromAtoms } from "crossbook";
import { GetBalancesRequest } from "crossbook/v1/trading";

const { CROSSBOOK_ADDRESS: address, CROSSBOOK_KEY: key } = process.env;
const client = new Client({ address, key });
client.stubs.trading.getBalances(GetBalancesRequest.create(), (error, response) => {
  client.close();
  if (error) throw error;
  console.log(fromAtoms(response.balances[0].total, 8));
});

// @ts-expect-error: a number is not an amount.
export const inexact = () => client.modify({ orderId: "mine", price: 0.1 });
"""


def run(*command, cwd, env=None):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | (env or {}), capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_example_runs_from_the_installed_package(example_exchange, tmp_path):
    package = json.loads((CLIENT / "package.json").read_text())
    run("make", "package", cwd=CLIENT)
    tarball = CLIENT / f"build/crossbook-{package['version']}.tgz"
    node_types = f"@types/node@{package['devDependencies']['@types/node']}"
    (tmp_path / "package.json").write_text('{"type": "module"}')
    quietly = ("--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund")
    run("npm", "install", *quietly, tarball, node_types, cwd=tmp_path)

    [example] = re.findall(r"```ts\n(.*?)```", (CLIENT / "README.md").read_text(), re.DOTALL)
    (tmp_path / "example.ts").write_text(example)
    (tmp_path / "stubs.ts").write_text(STUBS)
    options = ("--strict", "--module", "nodenext", "--target", "es2022", "--types", "node")
    run(CLIENT / "node_modules/.bin/tsc", *options, "example.ts", "stubs.ts", cwd=tmp_path)

    traded, refused, book = run(
        "node", "example.js", cwd=tmp_path, env=example_exchange
    ).splitlines()
    assert traded == "filled: paid 6250 USDT for 0.1 BTC"
    assert refused.startswith("refused: ") and "43750" in refused
    assert book == "bid 62400, ask 62500 for 0.4 BTC"
    assert run("node", "stubs.js", cwd=tmp_path, env=example_exchange) == "0.09995\n"
