"""The launcher that builds one index as three Slurm jobs, which a stand-in runs at once."""

import sys

import numpy as np

import qinco2_jax as qj
from tests import support
from tests.launch.test_launchers import project, run, script  # noqa: F401

SBATCH = """
tasks=0
for flag in "$@"; do
  case $flag in
    --wrap=*) command=${flag#--wrap=} ;;
    --array=0-*) tasks=${flag#--array=0-} ;;
    --dependency=*) echo "$flag" >> order ;;
  esac
done
for task in $(seq 0 "$tasks"); do
  export SLURM_ARRAY_TASK_ID=$task SLURM_ARRAY_TASK_MIN=0 SLURM_ARRAY_TASK_COUNT=2
  bash -c "$command" >&2 || exit
done
echo >> jobs && echo "$(wc -l < jobs);cluster"
"""


def test_three_jobs_build_one_index(project):  # noqa: F811
    script(project / "bin/sbatch", SBATCH)
    script(project / "launch/run.sh", f'exec {sys.executable} "$@"')
    np.save(project / "my base.npy", x := support.clustered(150))
    np.save(project / "ids.npy", np.arange(150) * 3)
    flags = ["--preset=additive", "--codebook_size=16", "--max_samples=0", "--effort=0.02"]
    run(project, "launch/slurm_index.sh", "2", "my base.npy", "out", "--ids=ids.npy", *flags)
    assert (project / "order").read_text().split() == [f"--dependency=afterok:{n}" for n in (1, 2)]
    found = qj.Index.load(project / "out/whole.index").search(x, 1)[1]
    assert (found[:, 0] == np.arange(150) * 3).mean() > 0.95
