"""The error of preset S against the length of its training, as a share of Faiss RQ's error.

Example:
    python experiments/studies/training_length.py --dataset=bigann1m --data_dir=data

Each length is a run of its own, since the learning rate decays to the end of a run. At the small
size, the longest run takes about an hour of one core.
"""

from common import report, runner
from common.runner import Row, Study

_BYTES = 8
# The paper's table 3, on BigANN1M at 8 bytes: preset L with A = 16 and B = 32, and RQ.
_PAPER = {
    "model": "The paper's preset L, on BigANN",
    "million_samples": 700,
    "share_of_RQ": 0.85 / 2.49,
}


def run(study: Study) -> None:
    study.resize_small(faiss_rows=100_000, timed_rows=10_000)
    x = study.database.read(0, study.size.timed_rows)

    def faiss(model: str) -> Row:
        return {"mse": runner.faiss_error(study.faiss_codec(model, _BYTES), x)}

    def trained(model: str, samples: int) -> Row:
        train = runner.DEFAULT_TRAINING | {"max_samples": samples}
        seconds, result = study.timed_model(train=train, num_steps=_BYTES)
        error = runner.error(result, x)
        return {
            "million_samples": samples / 1e6,
            "training_minutes": seconds / 60,
            "mse": error,
            "share_of_RQ": error / rq["mse"],
        }

    (rq,) = study.measure(faiss, model="Faiss RQ")
    lengths = study.choose(
        full=[10**6, 10**7, 10**8, 7 * 10**8],
        small=[100_000, 300_000, 1_000_000, 3_000_000, 10_000_000, 20_000_000],
        smoke=[study.size.samples],
    )
    ours = [study.measure(trained, model="Preset S", samples=n)[0] for n in lengths]
    columns = ("model", "million_samples", "training_minutes", "mse", "share_of_RQ")
    report.write_tables(study.path(".md"), report.table([rq, *ours, _PAPER], *columns))
    report.plot(
        study.path(".png"), [*ours, _PAPER], "million_samples", "share_of_RQ", "model", log="x"
    )


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
