"""Tables and plots of a study's rows."""

from collections.abc import Sequence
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
    "num_candidates": "A, the candidates",
    "beam_size": "B, the beam",
    "million_samples": "millions of training samples",
    "share_of_RQ": "MSE, as a share of RQ's",
    "recall_after_reranking_10": "R@1 after the network re-ranks 10",
    "value": "",
    "recall": "recall, %",
    "recall_ours": "our recall, %",
    "qps": "queries a second",
}


def table(rows: list[Row], *columns: str) -> str:
    """Markdown. Recalls are in per cent."""
    lines = [[_label(name) for name in columns], ["---"] * len(columns)]
    lines += [[_cell(name, row.get(name)) for name in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write_tables(path: Path, *tables: str) -> None:
    """Prints and writes them."""
    print("", *tables, sep="\n")
    with atomic.open_atomic(path) as file:
        file.write("\n".join(tables).encode())


def plot(
    path: Path, rows: list[Row], x: str, y: str, line: str, panel: str | None = None, log: str = ""
) -> None:
    """A curve for each value of `line`, in one panel, or in one for each value of `panel`.

    `log` names the logarithmic axes: "x", "y" or both.
    """
    labels, curves = list(grouped(rows, line)), {}
    figure, panels = _panels(rows, panel)
    for axes, members in panels:
        for label, points in grouped(members, line).items():
            xs, ys = zip(*sorted((point[x], point[y]) for point in points), strict=True)
            dashes, colour = divmod(labels.index(label), 10)
            style = f"C{colour}o{('-', '--', ':')[dashes % 3]}"
            (curves[label],) = axes.plot(xs, ys, style, ms=4, label=label)
        axes.set(xlabel=_label(x), ylabel=_label(y))
        for name in log:
            axes.set(**{f"{name}scale": "log"})
            _label_plainly(getattr(axes, f"{name}axis"))
        axes.grid(alpha=0.3)
    figure.legend(handles=list(curves.values()), loc="outside right center", fontsize=8)
    _save(figure, path)


def bars(path: Path, rows: list[Row], name: str, values: Sequence[str], panel: str) -> None:
    """For each row, a bar for each of its `values`, in a panel for each value of `panel`."""
    figure, panels = _panels(rows, panel)
    height = 0.8 / len(values)
    for axes, members in panels:
        for place, value in enumerate(values):
            ys = [y - 0.4 + (place + 0.5) * height for y in range(len(members))]
            lengths = [row[value] * (100 if value.startswith("recall") else 1) for row in members]
            drawn = axes.barh(ys, lengths, height, label=_label(value))
            axes.bar_label(drawn, [_cell(value, row[value]) for row in members], padding=3)
        axes.set_yticks(range(len(members)), [row[name] for row in members])
        axes.margins(x=0.12)
        axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(values))
    _save(figure, path)


def _panels(rows: list[Row], panel: str | None) -> tuple[Any, list[tuple[Any, list[Row]]]]:
    """A new figure, and each of its panels with the rows that belong there."""
    groups = grouped(rows, panel) if panel else {"": rows}
    columns = min(len(groups), 3)
    lines = -(-len(groups) // columns)
    size = (max(6.4, 4.4 * columns) + 3, 4.2 * lines)
    figure = import_extra("matplotlib.figure", "quickstart").Figure(size, layout="constrained")
    panels = []
    for number, (key, members) in enumerate(groups.items(), 1):
        title = key if isinstance(key, str) else f"{key} {panel}"
        panels.append((figure.add_subplot(lines, columns, number, title=title), members))
    return figure, panels


def _save(figure: Any, path: Path) -> None:
    with atomic.open_atomic(path) as file:
        figure.savefig(file, format="png", dpi=90)


def _label(name: str) -> str:
    return LABELS.get(name, name.replace("_", " "))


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
