"""The paper's table 3: MSE and recall of Faiss, then from QINCo to QINCo2 a change at a time.

Example:
    python experiments/studies/main_table.py --dataset=bigann1m --data_dir=data
"""

from common import report, runner
from common.runner import Row, Study, paper_search

# The paper's table 3 for UNQ: (MSE, R@1). It did not run UNQ either.
UNQ = {
    ("bigann1m", 8): (15_100, 0.346),
    ("bigann1m", 16): (5_700, 0.593),
    ("deep1m", 8): (0.16, 0.267),
    ("deep1m", 16): (0.07, 0.479),
}


def ladder(is_full: bool) -> dict[str, tuple[Row, Row, Row]]:
    """Each rung's architecture, training and search."""
    paper: Row = {"recipe": "paper"}
    # QINCo's optimiser: Adam on small batches. Its plateau schedule and its scaling are not copied.
    adam = {"batch_size": 1024, "learning_rate": 1e-3, "weight_decay": 0, "clip_norm": 1e9}
    old: Row = {"preset": "qinco1"}
    new: Row = {"preset": "L"}
    greedy, preselected = {"beam_size": 1}, paper_search(32, 1)
    beam, wider = paper_search(), paper_search(32, 64)
    if not is_full:  # scoring all 256 codewords on a CPU leaves time for one block and few steps
        paper |= {"batch_size": 256, "learning_rate": 4e-3, "start": "rq"}
        old |= {"num_blocks": 1, "hidden_dim": 128}
        new = {"preset": "S", "num_blocks": 1, "hidden_dim": 128}
        beam, wider = paper_search(8, 4), paper_search()
    rungs: dict[str, tuple[Row, Row, Row]] = {
        "QINCo": (old, adam | paper, greedy),
        "+ improved training": (old, paper, greedy),
        "+ improved architecture": (new | {"preselector_blocks": None}, paper, greedy),
        "+ pre-selection": (new, paper | preselected, preselected),
        "+ beam search": (new, paper | beam, beam),
        "+ larger beam (QINCo2)": (new, paper | beam, wider),
        "our recipe and search": (new, {}, {}),
    }
    if not is_full:  # the other studies' model, to show what these small networks leave out
        longer = dict.fromkeys(("max_samples", "epoch_size"), runner.SIZES["small"].samples)
        rungs["ours, with preset S and twice the samples"] = ({}, longer, {})
    return rungs


def run(study: Study) -> None:
    study.resize_small(samples=100_000)
    rungs = ladder(study.is_full)

    def faiss(method: str, bytes: int) -> Row:
        codec = study.faiss_codec(method, bytes)
        blocks = study.database.blocks()
        return study.scores_of(codec.sa_decode(codec.sa_encode(x)) for x in blocks)

    def neural(method: str, bytes: int) -> Row:
        architecture, train, search = rungs[method]
        return study.scores(study.model(**architecture, num_steps=bytes, train=train), **search)

    for size in study.choose(full=[8, 16], small=[8]):
        for method in study.choose(["RQ", "OPQ", "LSQ"]):
            study.measure(faiss, method=f"Faiss {method}", bytes=size)
        if quoted := UNQ.get((study.values.dataset, size)):
            scores = dict(zip(("mse", "recall_at_1"), quoted, strict=True))
            study.rows.append({"method": "UNQ (quoted from the paper)", "bytes": size} | scores)
        for method in study.choose(list(rungs)):
            study.measure(neural, method=method, bytes=size)
    columns = ("bytes", "method", "mse", "recall_at_1", "recall_at_10", "recall_at_100")
    report.write_tables(study.path(".md"), report.table(study.rows, *columns))
    report.bars(study.path(".png"), study.rows, "method", ["mse"], "bytes")


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
