"""The launchers, with stand-ins for pip, Slurm and gcloud."""

import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

import qinco2_jax as qj
from tests import support


def script(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/usr/bin/env bash\n{body}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def project(tmp_path):
    shutil.copytree(support.ROOT / "launch", tmp_path / "launch")
    (tmp_path / "experiments").symlink_to(support.ROOT / "experiments")
    return tmp_path


def run(project, *arguments, status=0, **variables):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("QINCO2_", "SLURM_"))}
    env |= {"PATH": f"{project}/bin:{env['PATH']}", "PYTHONPATH": str(support.ROOT)} | variables
    result = subprocess.run(
        arguments, cwd=project, env=env, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == status, result.stderr
    return result.stdout


def test_run_installs_once_and_again_when_stale(project):
    python = script(
        project / "bin/python3",
        '[[ $2 == venv ]] && mkdir -p "$3/bin" && cp "$0" "$3/bin/python"\n'
        f'[[ $2 == pip ]] && echo "${{@: -1}}" >> {project}/installs\n'
        '[[ $1 == hello ]] && echo "$@"; true',
    )
    for version in ("1", "1", "2"):
        (project / "pyproject.toml").write_text(version)
        variables = {"QINCO2_ACCELERATOR": "cuda12", "QINCO2_PYTHON": str(python)}
        assert run(project, "launch/run.sh", "hello", "a b", **variables) == "hello a b\n"
    assert (project / "installs").read_text() == f"{project}[dev,cuda12]\n" * 2


def test_local_processes_encode_a_shard_each(project, model, model_path):
    script(project / "launch/run.sh", f'exec {shlex.quote(sys.executable)} "$@"')
    np.save(project / "x.npy", x := support.clustered(101))
    flags = [f"--model={model_path}", "--input=x.npy", "--output=c.npy", "--shard_from=process"]
    run(project, "launch/local.sh", "2", "experiments/encode.py", *flags)
    np.testing.assert_array_equal(
        qj.open_codes(project / "c.npy", model), qj.encode_dataset(model, x)
    )


def test_local_ends_the_others_when_one_dies(project):
    script(project / "launch/run.sh", "[[ $* == *process_id=1* ]] && exit 3; exec sleep 1000")
    run(project, "launch/local.sh", "2", "train", status=3, QINCO2_PORT="1")


@pytest.mark.parametrize("status", [0, 1, 75])
def test_slurm_training_requeues_only_after_a_preemption(project, status):
    script(project / "launch/run.sh", f'printf "%s\\n" "$@"; exit {status}')
    script(
        project / "bin/srun",
        'while [[ $1 == --* ]]; do shift; done; SLURM_PROCID=5 SLURM_LOCALID=1 "$@"',
    )
    script(project / "bin/scontrol", '[[ $1 == show ]] && printf "node1\\nnode2\\n" || echo "$@"')
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "node[1-2]", "SLURM_JOB_NUM_NODES": "2"}
    lines = run(
        project, "launch/slurm_train.sh", "--workdir=a b", status=status, SLURM_NTASKS="8", **job
    )
    assert lines.splitlines() == [
        "experiments/train.py",
        "--workdir=a b",
        "--coordinator_address=node1:20007",
        "--num_processes=8",
        "--process_id=5",
        "--local_device_ids=1",
        *["requeue 7"] * (status == 75),
    ]


def test_the_tpu_dry_run_prints_and_calls_nothing(project):
    script(project / "bin/gcloud", "exit 9")
    printed = run(
        project,
        "launch/tpu.sh",
        "--dry_run",
        "pod",
        "zone",
        "experiments/train.py",
        "--workdir=a b",
    )
    *_, ssh = map(shlex.split, printed.splitlines())
    assert (
        ssh[:6] == ["gcloud", "compute", "tpus", "tpu-vm", "ssh", "pod"] and "--worker=all" in ssh
    )
    assert shlex.split(ssh[6])[-4:] == [
        "launch/run.sh",
        "experiments/train.py",
        "--workdir=a b",
        "--detect_cluster",
    ]
