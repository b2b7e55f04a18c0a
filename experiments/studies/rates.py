"""MSE after each step for models of several lengths, and the bytes saved at equal MSE.

python experiments/studies/rates.py --dataset=bigann1m --data_dir=data
"""

import numpy as np

import qinco2_jax as qj
import report
import runner
from qinco2_jax.codec import checks
from runner import Row, Study


def run(study: Study) -> None:
    x = checks.read_rows(study.database, 0, 2 * study.size.timed_rows)

    def prefixes(method: str, num_steps: int) -> list[Row]:
        model = study.model("L" if study.is_full else "S", num_steps=num_steps)
        codes = qj.encode_dataset(model, x)
        return [
            {"bytes": m, "mse": runner.mse(x, qj.decode_dataset(model, codes[:, :m]))}
            for m in range(1, num_steps + 1)
        ]

    def faiss(method: str, bytes: int) -> Row:
        codec = study.faiss_codec(method, bytes)
        return {"mse": runner.mse(x, codec.sa_decode(codec.sa_encode(x)))}

    for steps in study.choose(full=[4, 8, 12, 16], small=[4, 8, 16]):
        longest = study.measure(prefixes, method=f"QINCo2, M = {steps}", num_steps=steps)
    curve = [-np.log(row["mse"]) for row in longest], [row["bytes"] for row in longest]
    peers = []
    for method in study.choose(full=["RQ", "OPQ", "LSQ"], small=["RQ", "OPQ"]):
        for size in study.choose([4, 8, 16]):
            (row,) = study.measure(faiss, method=f"Faiss {method}", bytes=size)
            needed = float(np.interp(-np.log(row["mse"]), *curve, right=np.nan))
            if np.isfinite(needed):  # otherwise no prefix is as good
                row |= {
                    "our_bytes_at_equal_error": needed,
                    "per_cent_saved": 100 - 100 * needed / size,
                }
            peers.append(row)
    columns = ("method", "bytes", "mse", "our_bytes_at_equal_error", "per_cent_saved")
    report.write_tables(study.path(".md"), report.table(peers, *columns))
    rows = [row | {"title": "Error after each step"} for row in study.rows]
    report.plot(study.path(".png"), rows, "bytes", "mse", "method", "title", log="y")


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
