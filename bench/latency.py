"""Measures the latency of batches that are sent on a fixed schedule, and plots it against load."""

from statistics import median, quantiles

from bench.harness import report
from bench.harness.exchange import Exchange
from bench.harness.throughput import ROUND_COMMANDS, ROUNDS
from testbed.drivers import ROOT

# This maps each share of the peak rate to the seconds that are spent at it.
LOADS = {0.1: 8, 0.25: 8, 0.5: 60, 0.75: 8, 0.9: 8}
PERCENTILES = {"p50": 499, "p99": 989, "p99.9": 998}
PLOT = ROOT / "docs/images/latency.svg"
_LONE_COMMANDS = 30_000
Curve = dict[float, dict[str, float]]


def measure(exchange: Exchange) -> Curve:
    peak = median(
        exchange.submit(exchange.next_batches(ROUND_COMMANDS)).rate() for _ in range(ROUNDS)
    )
    exchange.await_history()
    lone = exchange.submit(exchange.next_batches(_LONE_COMMANDS), in_flight=1).latencies
    curve: Curve = {}
    for share, seconds in LOADS.items():
        rate = peak * share
        latencies = exchange.submit(exchange.next_batches(rate * seconds), rate).latencies
        cuts = quantiles(latencies, n=1000, method="inclusive")
        curve[rate] = {name: cuts[at] * 1000 for name, at in PERCENTILES.items()}
        figures = "  ".join(f"{name} {ms:6.1f}" for name, ms in curve[rate].items())
        report.line(f"ms at {rate:,.0f}/s, {share:.0%} of peak", figures)
    tail, target = curve[peak / 2]["p99"], report.Target("<=", 6)
    report.compare("p99 at half, vs a lone batch", tail, median(lone) * 1000, "ms", target)
    return curve


def plot(curves: dict[str, Curve]) -> None:
    import matplotlib.pyplot as plt  # noqa: PLC0415

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "crossbook"})
    figure, panels = plt.subplots(
        1, len(curves), figsize=(9, 3.4), sharey=True, layout="constrained"
    )
    for panel, (kind, curve) in zip(panels, curves.items(), strict=True):
        for name in PERCENTILES:
            thousands = [rate / 1000 for rate in curve]
            panel.plot(thousands, [point[name] for point in curve.values()], marker="o", label=name)
        panel.set(title=kind, xlabel="thousand commands a second", yscale="log", xlim=(0, None))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("ms to answer a batch of 100")
    panels[0].legend()
    figure.savefig(PLOT, metadata={"Date": None, "Creator": None})
