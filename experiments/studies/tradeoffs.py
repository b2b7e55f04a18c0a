"""The error against encoding time, for other pre-selectors and networks, and against A and B.

Example:
    python experiments/studies/tradeoffs.py --dataset=bigann1m --data_dir=data

It repeats the paper's figures 4, 5, S4 and S5, and writes a plot for each experiment.
"""

from functools import partial

import qinco2_jax as qj
from common import measuring, report, runner
from common.runner import Row, Study, paper_search

# What each experiment's plot has on its horizontal axis.
_AXES = {
    "preselector": "encode_us",
    "network": "encode_us",
    "candidates": "num_candidates",
    "beam": "beam_size",
    "effort": "encode_us",
}


def run(study: Study) -> None:
    base: Row = {"preset": "L", "num_blocks": 8} if study.is_full else {}
    x = study.database.read(0, study.size.timed_rows)

    def curve(experiment: str, line: str, model: Row, train: Row, searches: list[Row]) -> list[Row]:
        trained = study.model(**base | model, train=train)
        if _AXES[experiment] != "encode_us":
            return [search | {"mse": runner.error(trained, x, **search)} for search in searches]
        codes = qj.encode_dataset(trained, x, effort=0.02)
        decoding = {"decode_us": measuring.decoding_us(partial(qj.decode_dataset, trained), codes)}
        return [search | decoding | study.speed_and_error(trained, **search) for search in searches]

    def add(
        experiment: str, line: str, searches: list[Row], train: Row | None = None, **model: int
    ) -> None:
        setting: Row = {"model": model, "train": train or {}, "searches": searches}
        study.measure(curve, experiment=experiment, line=line, **setting)

    # Each small list begins with a model that others share, since the smoke test takes just that.
    pairs = [(4, 1), (4, 4), (8, 8), (16, 16)]
    pairs = study.choose(full=[*pairs, (16, 32), (32, 64), (64, 128)], small=pairs)
    searches = [paper_search(a, b) for a, b in pairs]
    for depth in study.choose(full=[0, 1, 2, 4], small=[0, 1]):
        add("preselector", f"L_s = {depth}", searches, preselector_blocks=depth)
    for depth in study.choose(full=[1, 2, 4, 8, 16], small=[2, 1, 4]):
        add("network", f"L = {depth}", searches, num_blocks=depth)
    for e, h in study.choose(full=[(128, 256), (256, 256), (512, 512)], small=[(64, 128)]):
        add("network", f"d_e = {e}, d_h = {h}", searches, embed_dim=e, hidden_dim=h)

    fixed_a, fixed_b = (16, 16) if study.is_full else (8, 2)
    all_a = study.choose(full=[2, 4, 8, 16, 24, 32, 64], small=[2, 8, 24, 64])
    over_a = [paper_search(a, fixed_b) for a in all_a]
    for a in study.choose(full=[2, 4, 8, 16, 32], small=[8, 2]):
        add("candidates", f"Trained with A = {a}", over_a, paper_search(a, fixed_b))
    all_b = study.choose(full=[1, 2, 4, 8, 16, 32, 64], small=[1, 4, 16, 64])
    over_b = [paper_search(fixed_a, b) for b in all_b]
    for b in study.choose(full=[2, 4, 8, 16, 32], small=[2, 1, 4]):
        add("beam", f"Trained with B = {b}", over_b, paper_search(fixed_a, b))

    efforts = study.choose(full=[0.03, 0.1, 0.25, 1, 4], small=[0.03, 0.1, 0.25, 1])
    add("effort", "The paper's A and B", searches)
    add("effort", "Our effort", [{"effort": effort} for effort in efforts])

    tables = []
    for experiment, rows in report.grouped(study.rows, "experiment").items():
        names = ("line", "decode_us", "num_candidates", "beam_size", "effort", "encode_us", "mse")
        columns = [name for name in names if any(name in row for row in rows)]
        tables.append(f"{experiment}\n\n{report.table(rows, *columns)}")
        path = study.path(f"_{experiment}.png")
        report.plot(path, rows, _AXES[experiment], "mse", "line", log="x")
    report.write_tables(study.path(".md"), *tables)


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
