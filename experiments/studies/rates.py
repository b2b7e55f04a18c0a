"""MSE after each step for models of several lengths, and the bytes saved at equal MSE.

Example:
    python experiments/studies/rates.py --dataset=bigann1m --data_dir=data

A beam search picks its early codes for the sake of the later ones. So a code that is made for m
steps is better than the first m of a longer one, and the study shows both.
"""

import numpy as np

import qinco2_jax as qj
from common import measuring, report, runner
from common.runner import Row, Study

MADE, CUT = "Encoded for each length", "Cut from the full code"


def run(study: Study) -> None:
    study.resize_small(faiss_rows=study.size.samples)
    x = study.database.read(0, 2 * study.size.timed_rows)

    def lengths(method: str, num_steps: int) -> list[Row]:
        model = study.model("L" if study.is_full else "S", num_steps=num_steps)
        full, rows = qj.encode_dataset(model, x), []
        for m in range(1, num_steps + 1):
            made = qj.encode_dataset(model, x, num_steps=m)
            for kind, codes in {MADE: made, CUT: full[:, :m]}.items():
                error = measuring.mse(x, qj.decode_dataset(model, codes))
                rows.append({"codes": kind, "bytes": m, "mse": error})
        return rows

    def faiss(method: str, bytes: int) -> Row:
        return {"codes": MADE, "mse": runner.faiss_error(study.faiss_codec(method, bytes), x)}

    for steps in study.choose(full=[4, 8, 12, 16], small=[4, 8, 16]):
        longest = study.measure(lengths, method=f"QINCo2, M = {steps}", num_steps=steps)
    ours = [row for row in study.rows if row["bytes"] % 4 == 0]
    peers = [
        study.measure(faiss, method=f"Faiss {method}", bytes=size)[0]
        for method in study.choose(full=["RQ", "OPQ", "LSQ"], small=["RQ"])
        for size in study.choose([4, 8, 16])
    ]
    for peer in peers:
        peer |= _saving(peer, [row for row in longest if row["codes"] == MADE])
    report.write_tables(
        study.path(".md"),
        report.table(ours, "method", "codes", "bytes", "mse"),
        report.table(peers, "method", "bytes", "mse", "our_bytes_at_equal_error", "per_cent_saved"),
    )
    report.plot(study.path(".png"), study.rows, "bytes", "mse", "method", "codes", log="y")


def _saving(peer: Row, curve: list[Row]) -> Row:
    """Where our curve meets the peer's error, if it does."""
    errors, sizes = zip(*((row["mse"], row["bytes"]) for row in curve), strict=True)
    needed = float(np.interp(-np.log(peer["mse"]), -np.log(errors), sizes, right=np.nan))
    if np.isnan(needed):
        return {}
    return {
        "our_bytes_at_equal_error": needed,
        "per_cent_saved": 100 - 100 * needed / peer["bytes"],
    }


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
