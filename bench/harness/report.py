"""Prints each figure as it is measured."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean, median, quantiles

import psutil

Figures = dict[str, float]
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
    """Print a line, with the share of the CPU that the hypervisor has taken since the last one."""
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
    warning = f"  [{stolen:.0f}% of the CPU stolen]" if stolen >= 1 else ""
    print(f"  {label:<34}{text}{warning}", flush=True)


def compare(
    label: str, ours: float, baseline: float, unit: str, target: Target | None, note: str = ""
) -> None:
    ratio = ours / baseline
    figures = f"{number(ours):>9} vs {number(baseline):>9} {unit:<4} {ratio:6.3f}x"
    line(label, f"{figures}  {target.verdict(ratio) if target else ''}  {note}".rstrip())


def compare_rounds(mechanisms: Sequence[str], results: Sequence[list[Figures]]) -> None:
    """Print on against off. `results` has two runs with everything on, and one per mechanism."""
    first, control, *others = results
    _compare_paired("control", [first], control)
    for mechanism, off in zip(mechanisms, others, strict=True):
        _compare_paired(mechanism, [first, control], off)


def _compare_paired(label: str, on: list[list[Figures]], off: list[Figures]) -> None:
    """Print the medians, and the median, quartiles and range of the rounds' ratios."""
    for figure in off[0]:
        ons = [geometric_mean(one[figure] for one in same) for same in zip(*on, strict=True)]
        offs = [one[figure] for one in off]
        ratios = [ours / theirs for ours, theirs in zip(ons, offs, strict=True)]
        low, middle, high = quantiles(ratios, method="inclusive")
        line(
            label,
            f"{figure:<19}{number(median(ons)):>7} vs {number(median(offs)):>7}  {middle:.3f}x, "
            f"quartiles {low:.2f} to {high:.2f}, range {min(ratios):.2f} to {max(ratios):.2f}",
        )


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
