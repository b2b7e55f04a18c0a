"""What each difference from the paper's recipe is worth: ours, with one setting changed.

Example:
    python experiments/studies/recipes.py --dataset=bigann1m --data_dir=data
"""

import qinco2_jax as qj
import report
import runner
from runner import Row, Study

CHANGES: dict[str, Row] = {
    "ours": {},
    "AdamW at 8e-4, starting at RQ": {"optimizer": "adamw", "learning_rate": 8e-4},
    "starting exactly at RQ": {"start": "rq"},
    "cosine, no warm-up": {"schedule": "cosine", "warmup": 0},
    "equal step weights": {"step_weights": "equal"},
    "batches of 8,192": {"batch_size": 8192},
    "all of the paper's, but A = 8, B = 2": {"recipe": "paper"} | runner.paper_search(8, 2),
}


def run(study: Study) -> None:
    x = study.database.read(0, 2 * study.size.timed_rows)

    def trained(recipe: str) -> Row:
        model = study.model(train=CHANGES[recipe])
        return {"mse": runner.mse(x, qj.decode_dataset(model, qj.encode_dataset(model, x)))}

    for recipe in study.choose(list(CHANGES)):
        study.measure(trained, recipe=recipe)
    report.write_tables(study.path(".md"), report.table(study.rows, "recipe", "mse"))


COMMAND = runner.command(__file__, __doc__, run)

if __name__ == "__main__":
    COMMAND.main()
