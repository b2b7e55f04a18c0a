"""Encoding time against MSE, over the pre-selector, the network, and A and B.

Example:
    python experiments/studies/tradeoffs.py --dataset=bigann1m --data_dir=data
"""

import report
import runner
from runner import Row, Study, paper_search


def run(study: Study) -> None:
    base: Row = {"preset": "L", "num_blocks": 8} if study.is_full else {}

    def curve(panel: str, line: str, model: Row, train: Row, searches: list[Row]) -> list[Row]:
        trained = study.model(**base | model, train=train)
        return [search | study.speed_and_error(trained, **search) for search in searches]

    def add(
        panel: str, line: str, searches: list[Row], train: Row | None = None, **model: int
    ) -> None:
        study.measure(
            curve, panel=panel, line=line, model=model, train=train or {}, searches=searches
        )

    # Each small list begins with a model that others share, since the smoke test takes just that.
    pairs = [(4, 2), (8, 8), (16, 16)]
    pairs = study.choose(full=[*pairs, (16, 32), (32, 64), (64, 128)], small=pairs)
    searches = [paper_search(a, b) for a, b in pairs]
    for depth in study.choose(full=[0, 1, 2, 4], small=[0, 1]):
        add("Pre-selector depth", f"L_s = {depth}", searches, preselector_blocks=depth)
    for depth in study.choose(full=[1, 2, 4, 8, 16], small=[2, 1, 4]):
        add("Network depth", f"L = {depth}", searches, num_blocks=depth)
    widths = [(128, 256), (256, 256), (384, 384), (512, 512)]
    for e, h in study.choose(full=widths, small=[(128, 64), (128, 256), (256, 256)]):
        add("Network width", f"d_e = {e}, d_h = {h}", searches, embed_dim=e, hidden_dim=h)

    fixed_a, fixed_b = (16, 16) if study.is_full else (8, 2)
    all_a = study.choose(full=[2, 4, 8, 16, 24, 32, 64], small=[2, 8, 24, 64])
    over_a = [paper_search(a, fixed_b) for a in all_a]
    for a in study.choose(full=[2, 4, 8, 16, 32], small=[8, 2]):
        add("Varying A at evaluation", f"trained with A = {a}", over_a, paper_search(a, fixed_b))
    all_b = study.choose(full=[1, 2, 4, 8, 16, 32, 64], small=[1, 4, 16, 64])
    over_b = [paper_search(8, b) for b in all_b]
    for b in study.choose(full=[2, 4, 8, 16, 32], small=[2, 1, 4]):
        add("Varying B at evaluation", f"trained with B = {b}", over_b, paper_search(fixed_a, b))

    efforts = study.choose(full=[0.1, 0.25, 1, 4], small=[0.1, 0.25, 1])
    add("Our search", "the paper's (A, B)", searches)
    add("Our search", "effort", [{"effort": effort} for effort in efforts])

    columns = ("panel", "line", "num_candidates", "beam_size", "effort", "encode_us", "mse")
    report.write_tables(study.path(".md"), report.table(study.rows, *columns))
    report.plot(study.path(".png"), study.rows, "encode_us", "mse", "line", "panel", log="x")


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
