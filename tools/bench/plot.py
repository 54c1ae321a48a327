"""The plot of recall against speed."""

from collections.abc import Mapping
from pathlib import Path

Curve = list[tuple[float, float]]
OURS = "lshstore"


def frontier(points: Curve) -> Curve:
    """The (recall, speed) points that no other beats on both."""
    best: Curve = []
    for recall, speed in sorted(points, reverse=True):
        if not best or speed > best[-1][1]:
            best.append((recall, speed))
    return best[::-1]


def draw(path: Path, curves_by_set: Mapping[str, Mapping[str, Curve]]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    columns = min(2, len(curves_by_set))
    rows = -(-len(curves_by_set) // columns)
    figure = Figure(figsize=(5.5 * columns, 4 * rows), layout="constrained")
    names = sorted({name for curves in curves_by_set.values() for name in curves} - {OURS})
    for position, (title, curves) in enumerate(curves_by_set.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        for name, curve in curves.items():
            # One point past the left edge lets the line run in, and the rest would only stretch the speed axis.
            shown = curve[max(0, sum(recall < 0.7 for recall, _ in curve) - 1) :]
            colour, width = ("black", 2.5) if name == OURS else (f"C{names.index(name)}", 1.2)
            axes.plot(*zip(*shown, strict=True), "o-", label=name, color=colour, linewidth=width, markersize=3)
        axes.set(title=title, xlabel="recall@10", ylabel="queries a second, one thread", yscale="log", xlim=(0.7, 1))
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:,.0f}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small", loc="lower left")
    figure.savefig(path, dpi=110)
