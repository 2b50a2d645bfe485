"""The convergence figure of one run."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator


def save_convergence_figure(curve: Sequence[Mapping[str, float]], title: str, path: Path) -> None:
    metric, label = ("rel_error", "relative error") if "rel_error" in curve[0] else ("objective",) * 2
    values = [row[metric] for row in curve]
    figure = Figure(figsize=(6, 3.6))
    # Fixed margins and no minor ticks: automatic ones would double the cost of tracking a run.
    axes = figure.add_axes((0.14, 0.14, 0.82, 0.76))
    axes.plot([row["grad_evals"] for row in curve], values, color="#0072B2", marker="." * (len(curve) < 50))
    if 0 < 10 * min(values) < max(values) < 1e150:
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel="gradient evaluations", ylabel=label)
    axes.set_title(title, fontsize=10, parse_math=False, y=1.0)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110, pil_kwargs={"compress_level": 1})
