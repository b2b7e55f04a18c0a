"""Tables and plots of a study's rows."""

from pathlib import Path
from typing import Any

from qinco2_jax.errors import import_extra
from qinco2_jax.storage import atomic

Row = dict[str, Any]

LABELS = {
    "mse": "MSE",
    "recall_at_1": "R@1",
    "recall_at_10": "R@10",
    "recall_at_100": "R@100",
    "encode_us": "encoding, µs a vector",
    "decode_us": "decoding, µs a vector",
    "value": "",
    "recall": "recall, %",
    "recall_ours": "our recall, %",
    "qps": "queries a second",
}


def table(rows: list[Row], *columns: str) -> str:
    """Markdown. Recalls are in per cent."""
    lines = [[LABELS.get(name, name.replace("_", " ")) for name in columns], ["---"] * len(columns)]
    lines += [[_cell(name, row.get(name)) for name in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write_tables(path: Path, *tables: str) -> None:
    """Prints and writes them."""
    print("", *tables, sep="\n")
    with atomic.open_atomic(path) as file:
        file.write("\n".join(tables).encode())


def plot(path: Path, rows: list[Row], x: str, y: str, line: str, panel: str, log: str = "") -> None:
    """A panel for each value of `panel`, with a curve for each value of `line`.

    `log` names the logarithmic axes: "x", "y" or both.
    """
    panels = grouped(rows, panel)
    columns = min(len(panels), 3)
    lines = -(-len(panels) // columns)
    size = (max(6.4, 4.4 * columns) + 3, 4.2 * lines)
    labels, curves = list(grouped(rows, line)), {}
    figure = import_extra("matplotlib.figure", "quickstart").Figure(size, layout="constrained")
    for number, (title, members) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(lines, columns, number)
        for label, points in grouped(members, line).items():
            xs, ys = zip(*sorted((point[x], point[y]) for point in points), strict=True)
            dashes, colour = divmod(labels.index(label), 10)
            style = f"C{colour}o{('-', '--', ':')[dashes % 3]}"
            (curves[label],) = axes.plot(xs, ys, style, ms=3, label=label)
        axes.set(xlabel=LABELS.get(x, x), ylabel=LABELS.get(y, y))
        axes.set(title=title if isinstance(title, str) else f"{title} {panel}")
        for name in log:
            axes.set(**{f"{name}scale": "log"})
            _label_plainly(getattr(axes, f"{name}axis"))
        axes.grid(alpha=0.3)
    figure.legend(handles=list(curves.values()), loc="outside right center", fontsize=8)
    with atomic.open_atomic(path) as file:
        figure.savefig(file, format="png", dpi=90)


def _label_plainly(axis: Any) -> None:
    """1, 2 and 5 of each decade, written out, in place of powers of ten that collide."""
    axis.set_major_locator(
        import_extra("matplotlib.ticker", "quickstart").LogLocator(subs=(1, 2, 5))
    )
    axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    axis.set_minor_formatter("")


def grouped(rows: list[Row], key: str) -> dict[Any, list[Row]]:
    """The rows under each value of `key`, in the order in which the values first appear."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _cell(name: str, value: Any) -> str:
    if value is None or isinstance(value, str | list):
        return "" if value is None else str(value)
    if name.startswith("recall"):
        return f"{100 * value:.1f}"
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"
