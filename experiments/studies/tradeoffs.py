"""Encoding time against MSE, over the pre-selector, the network, and A and B.

python experiments/studies/tradeoffs.py --dataset=bigann1m --data_dir=data
"""

import report
import runner
from runner import Row, Study


def run(study: Study) -> None:
    def curve(panel: str, line: str, fields: Row, train: Row, searches: list[Row]) -> list[Row]:
        if study.values.size == "small":
            train = train | {"max_samples": 30_000}
        model = study.model("L" if study.is_full else "S", train, **base | fields)
        return [search | study.speed_and_error(model, **search) for search in searches]

    def add(
        panel: str, line: str, searches: list[Row], train: Row | None = None, **fields: int
    ) -> None:
        study.measure(
            curve, panel=panel, line=line, fields=fields, train=train or {}, searches=searches
        )

    def paper(a: int, b: int) -> Row:
        return {"num_candidates": a, "beam_size": b}

    base: Row = {"num_blocks": 8} if study.is_full else {}
    pairs = [(4, 2), (8, 8), (16, 16)]
    searches = [
        paper(*p) for p in study.choose(full=[*pairs, (16, 32), (32, 64), (64, 128)], small=pairs)
    ]
    for depth in study.choose(full=[0, 1, 2, 4], small=[0, 1]):
        add("Pre-selector depth", f"L_s = {depth}", searches, preselector_blocks=depth)
    for depth in study.choose(full=[1, 2, 4, 8, 16], small=[2, 1, 4]):
        add("Network depth", f"L = {depth}", searches, num_blocks=depth)
    for embed, hidden in study.choose(
        full=[(128, 256), (256, 256), (384, 384), (512, 512)], small=[(128, 256), (64, 128)]
    ):
        add(
            "Network width",
            f"d_e = {embed}, d_h = {hidden}",
            searches,
            embed_dim=embed,
            hidden_dim=hidden,
        )
    over_a = [
        paper(a, 16 if study.is_full else 4)
        for a in study.choose(full=[2, 4, 8, 16, 24, 32, 64], small=[2, 8, 24, 64])
    ]
    for a in study.choose(full=[2, 4, 8, 16, 32], small=[2, 8]):
        add(
            "Varying A at evaluation",
            f"trained with A = {a}",
            over_a,
            paper(a, 16 if study.is_full else 2),
        )
    over_b = [
        paper(8, b) for b in study.choose(full=[1, 2, 4, 8, 16, 32, 64], small=[1, 4, 16, 64])
    ]
    for b in study.choose(full=[2, 4, 8, 16, 32], small=[2, 1, 4]):
        add(
            "Varying B at evaluation",
            f"trained with B = {b}",
            over_b,
            paper(16 if study.is_full else 8, b),
        )
    add("Our search", "the paper's (A, B)", searches)
    add(
        "Our search",
        "effort",
        [{"effort": e} for e in study.choose(full=[0.1, 0.25, 1, 4], small=[0.1, 0.25, 1])],
    )
    report.plot(study.path(".png"), study.rows, "encode_us", "mse", "line", "panel", log="x")


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
