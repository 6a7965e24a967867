"""Prints each figure as it is measured."""

import operator
from dataclasses import dataclass

import psutil

_COMPARISONS = {">=": operator.ge, "<=": operator.le}


@dataclass(frozen=True)
class Target:
    comparison: str
    bound: float

    def verdict(self, value: float) -> str:
        met = _COMPARISONS[self.comparison](value, self.bound)
        return f"target {self.comparison} {self.bound:g}: {'met' if met else 'MISSED'}"


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def line(label: str, text: str) -> None:
    """Says how much of the CPU a hypervisor has given to others since the last line."""
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
    warning = f"  [{stolen:.0f}% of the CPU stolen]" if stolen >= 1 else ""
    print(f"  {label:<34}{text}{warning}", flush=True)


def compare(
    label: str, ours: float, baseline: float, unit: str, target: Target | None, note: str = ""
) -> None:
    ratio = ours / baseline
    figures = f"{number(ours):>9} vs {number(baseline):>9} {unit:<4} {ratio:6.3f}x"
    line(label, f"{figures}  {target.verdict(ratio) if target else ''}  {note}".rstrip())


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
