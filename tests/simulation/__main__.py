"""Run many seeds of the simulation, as in `python -m tests.simulation --seeds 5000`."""

import time
from collections import Counter
from typing import Annotated

import typer

from tests.simulation.run import simulate_all


def main(
    seeds: Annotated[int, typer.Option(min=1, help="How many seeds to run.")] = 1000,
    first: Annotated[int, typer.Option(min=0, help="The first of them.")] = 0,
    jobs: Annotated[int, typer.Option(min=1, help="Processes to run them in.")] = 1,
    verbose: Annotated[bool, typer.Option(help="Print digests, and how often faults hit.")] = False,
):
    """Run the exchange through seeded faults. Exits 1 if any seed finds something wrong."""
    began, hits, failed = time.monotonic(), Counter(), 0
    for seed, outcome in simulate_all(range(first, first + seeds), jobs):
        hits += outcome.hits
        if verbose:
            print(f"seed {seed}: {outcome.digest}")
        if outcome.findings:
            failed += 1
            print(f"FAILED; repeat with --first {seed} --seeds 1", flush=True)
            print(*(f"  {finding}" for finding in outcome.findings[:5]), sep="\n")
        if (done := seed - first + 1) % 250 == 0 and done < seeds:
            print(f"{done} seeds, {failed} failed so far", flush=True)
    if verbose:
        print(*(f"{number:9} {name}" for name, number in sorted(hits.items())), sep="\n")
    crashes = sum(number for name, number in hits.items() if name.startswith("crash"))
    print(
        f"{seeds} seeds, {failed} failed: {hits['trades_total']} trades, {crashes} crashes, "
        f"{time.monotonic() - began:.0f} s"
    )
    raise typer.Exit(1 if failed else 0)


if __name__ == "__main__":
    typer.run(main)
