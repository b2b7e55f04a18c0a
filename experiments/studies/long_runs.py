"""The paper's claims that take long runs: preset M against S, a long model's first steps, QINCo.

Example:
    python experiments/studies/long_runs.py --dataset=bigann1m --data_dir=data

The small size trains on two million samples, and affords that for preset M only with 3-byte codes.
QINCo scores every codeword, so there it gets a twentieth of the samples, as does the S beside it.
"""

from common import report, runner
from common.runner import Row, Study
from qinco2_jax import limits
from qinco2_jax.cli.command import Flags, define

_EFFORTS = (0.03, 0.1, 1.0)


def models(study: Study) -> dict[str, tuple[Row, Row]]:
    """Each model's architecture and training."""
    steps, samples = (8 if study.is_full else 3), study.size.samples
    long: Row = runner.DEFAULT_TRAINING | {"max_samples": samples}
    short: Row = (
        {"max_samples": samples // 20} if study.values.size == "small" and samples else long
    )
    blocks = 16 if study.is_full else 2
    return {
        "S": ({"preset": "S", "num_steps": steps}, long),
        "M": ({"preset": "M", "num_steps": steps}, long),
        "S_twice_as_long": ({"preset": "S", "num_steps": 2 * steps}, long),
        "QINCo": ({"preset": "qinco1", "num_steps": steps, "num_blocks": blocks}, short),
        "S_beside_QINCo": ({"preset": "S", "num_steps": steps}, short),
    }


def run(study: Study) -> None:
    study.resize_small(samples=2_000_000, timed_rows=2048)
    settings = models(study)
    steps = settings["S"][0]["num_steps"]

    def trained(name: str) -> list[Row]:
        architecture, train = settings[name]
        seconds, model = study.timed_model(**architecture, train=train)
        searches: list[Row] = [{"effort": e} for e in study.choose(list(_EFFORTS))]
        if name == "QINCo":
            searches = [{"beam_size": 1}]
        facts = {"samples": train["max_samples"], "train_seconds": seconds}
        return [facts | s | study.speed_and_error(model, num_steps=steps, **s) for s in searches]

    for name in (
        study.values.models.split(",") if study.values.models else study.choose(list(settings))
    ):
        limits.check_choice("A model", name, tuple(settings))
        study.measure(trained, name=name)
    columns = ("name", "samples", "train_seconds", "effort", "encode_us", "mse")
    report.write_tables(study.path(".md"), report.table(study.rows, *columns))


def _define_flags(values: Flags) -> None:
    define(values, "models", str, None, "Only these, as S,M. Runs may share --output.")


COMMAND = runner.command(__file__, __doc__, run, _define_flags)

if __name__ == "__main__":
    COMMAND.main()
