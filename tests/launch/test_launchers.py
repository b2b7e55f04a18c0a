"""The launchers, with stand-ins for pip, Slurm and gcloud."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import qinco2_jax as qj
from qinco2_jax.cli import doctor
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
    (native := project / "qinco2_jax/search/native").mkdir(parents=True)
    for name in ("a.c", "a.c", "a.h", "a.py"):
        (native / name).write_text(name)
        run(project, "launch/run.sh", "hello", **variables)
    assert (project / "installs").read_text() == f"{project}[dev,cuda12]\n" * 4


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


def slurm(project, *arguments, status=0, job="JobState=RUNNING PreemptTime=None", **variables):
    script(project / "launch/run.sh", f'printf "%s\\n" "$@"; exit {status}')
    skipping = 'while [[ $1 == --* ]]; do echo "$1" >>options; shift; done'
    script(project / "bin/srun", f'{skipping}; ON_ALL_NODES=1 "$@"')
    script(project / "bin/getent", 'printf "${OWN:-192.0.2.1 STREAM}${ON_ALL_NODES:+${OTHERS:-}}"')
    answers = f'hostnames) printf "node1\\nnode2\\n";; job) echo {job};; *) echo "$@";;'
    script(project / "bin/scontrol", f"case $2 in {answers} esac")
    names = {"JOB_ID": "7", "JOB_NODELIST": "node[1-2]", "JOB_NUM_NODES": "2", "NTASKS": "8"}
    names |= {"PROCID": "5", "LOCALID": "1", "NODEID": "1"}
    variables = {f"SLURM_{name}": value for name, value in names.items()} | variables
    variables.setdefault("CUDA_VISIBLE_DEVICES", "")
    return run(
        project, "launch/slurm_train.sh", *arguments, status=status, **variables
    ).splitlines()


@pytest.mark.parametrize(
    ("status", "job", "requeues"),
    [
        (0, "JobState=RUNNING", False),
        (1, "JobState=RUNNING", False),
        (75, "JobState=RUNNING PreemptTime=None", True),
        (75, "JobState=COMPLETING PreemptTime=2026-01-01T00:00:00", True),
        (75, "JobState=COMPLETING PreemptTime=None", False),  # scancel
    ],
)
def test_slurm_requeues_after_a_preemption_but_not_after_scancel(project, status, job, requeues):
    assert slurm(project, "--workdir=a b", status=status, job=job) == [
        "experiments/train.py",
        "--workdir=a b",
        "--coordinator_address=node1:20007",
        "--num_processes=8",
        "--process_id=5",
        "--local_device_ids=1",
        *["requeue 7"] * requeues,
    ]


@pytest.mark.parametrize(
    ("visible", "tasks", "others", "expected"),
    [
        ("0,1,2,3", "4(x2)", {}, "1"),
        ("0,1,2,3", "6,2", {}, "1,3"),
        ("0,1,2,3", "1(x2)", {"SLURM_LOCALID": "0"}, None),
        ("0,1,2,3", "4(x2)", {"SLURM_GPUS_PER_TASK": "1"}, "1"),
    ],
)
def test_slurms_tasks_use_every_gpu_once(project, visible, tasks, others, expected):
    variables = {"CUDA_VISIBLE_DEVICES": visible, "SLURM_STEP_TASKS_PER_NODE": tasks} | others
    lines = slurm(project, "experiments/doctor.py", **variables)
    assert lines[0] == "experiments/doctor.py"
    assert lines[4:] == ([f"--local_device_ids={expected}"] if expected else [])


@pytest.mark.parametrize(
    ("variables", "host"),
    [
        ({"OTHERS": r"192.0.2.1 STREAM node1\n192.0.2.1 RAW"}, "192.0.2.1"),
        ({"QINCO2_FIRST_NODE": "[2001:db8::1]"}, "[2001:db8::1]"),
    ],
)
def test_slurm_asks_the_other_nodes_if_the_first_is_its_own_loopback(project, variables, host):
    lines = slurm(project, OWN=r"127.0.1.1 STREAM node1\n", **variables)
    assert f"--coordinator_address={host}:20007" in lines


def test_slurm_starts_nothing_if_no_node_knows_the_first(project):
    assert slurm(project, status=1, OWN="127.0.1.1 STREAM node1") == []


@pytest.mark.parametrize("visible", ["0,1", "0,1,2,3,4,5"])
def test_slurms_tasks_are_refused_if_they_cannot_share_the_gpus_equally(project, visible):
    assert slurm(project, status=1, CUDA_VISIBLE_DEVICES=visible) == []  # nothing was run


@pytest.mark.parametrize(
    ("name", "value", "option"),
    [
        ("GPUS_PER_TASK", "1", "--gpu-bind=none"),
        ("TRES_PER_TASK", "cpu=4,gres/gpu=2", "--gpu-bind=none"),
        ("CPUS_PER_TASK", "8", "--cpus-per-task=8"),
        ("MEM_PER_NODE", "4096", "--mem=4096"),
    ],
)
def test_srun_gets_what_it_would_not_inherit(project, name, value, option):
    slurm(project, **{f"SLURM_{name}": value})
    assert (project / "options").read_text().split()[2:] == [option]


def fake_python(path, project):
    return script(
        path,
        '[[ $2 == venv ]] && mkdir -p "$3/bin" && cp "$0" "$3/bin/python"\n'
        f'[[ $2 == pip ]] && echo "{path.name} ${{@: -1}}" >> {project}/installs; true',
    )


@pytest.mark.parametrize("source", ["python3.12", "uv"])
def test_run_finds_a_newer_python_and_several_gpus(project, source):
    (project / "pyproject.toml").touch()
    script(project / "bin/nvidia-smi", "for i in 0 1 2 3; do echo GPU $i; sleep 0.02; done")
    for name in ("3", "3.11", "3.12", "3.13", "3.14"):
        script(project / f"bin/python{name}", "exit 1")
    python = fake_python(project / ("bin" if source != "uv" else "fetched") / source, project)
    script(project / "bin/uv", f"[[ $2 == find ]] && echo {python}; true")
    run(project, "launch/run.sh", "-V")
    assert (project / "installs").read_text() == f"{source} {project}[dev,cuda12]\n"


def with_gpus(project, answer, status=0):
    """Gives the project an nvidia-smi that answers a query so, and a Python that notes installs."""
    listing = "[[ $1 == -L ]] && echo GPU 0 && exit"
    script(project / "bin/nvidia-smi", f"{listing}\nprintf '{answer}'; exit {status}")
    fake_python(project / "bin/python3", project)


def installed(project):
    return [line.split(",")[-1][:-1] for line in (project / "installs").read_text().splitlines()]


@pytest.mark.parametrize(
    ("answer", "status", "expected"),
    [
        ("580.65.06, 9.0\n580.65.06, 7.5\n", 0, "cuda13"),
        ("1000.1, 12.0\n", 0, "cuda13"),
        ("575.57.08, 9.0\n", 0, "cuda12"),
        ("580.65.06, 7.0\n", 0, "cuda12"),
        ("580.65.06, 9.0\n580.65.06, 6.1\n580.65.06, 9.0\n", 0, "cuda12"),
        ("580.65.06, 9.0\n580.65.06, [N/A]\n", 0, "cuda12"),
        ("580.65.06, 9.0\n", 15, "cuda12"),
        ('Field "compute_cap" is not a valid field to query.\n', 2, "cuda12"),
        ("", 0, "cuda12"),
    ],
)
def test_run_and_the_doctor_choose_cuda_by_the_driver(
    project, monkeypatch, answer, status, expected
):
    with_gpus(project, answer, status)
    run(project, "launch/run.sh", "-V")
    monkeypatch.setenv("PATH", f"{project}/bin:{os.environ['PATH']}")
    assert installed(project) == [doctor.cuda_extra()] == [expected]
    settings = tomllib.loads((support.ROOT / "pyproject.toml").read_text())
    assert settings["project"]["optional-dependencies"][expected][0].startswith(f"jax[{expected}]")


def test_the_doctor_advises_cuda12_without_nvidia_smi(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert doctor.cuda_extra() == "cuda12"


def test_run_keeps_an_installed_cuda12_until_cuda13_is_asked_for(project):
    with_gpus(project, "580.65.06, 9.0\n")
    for accelerator in ("cuda12", ""):
        run(project, "launch/run.sh", "-V", QINCO2_ACCELERATOR=accelerator)
    assert installed(project) == ["cuda12"]
    run(project, "launch/run.sh", "-V", QINCO2_ACCELERATOR="cuda13")
    (project / "pyproject.toml").write_text("stale")
    run(project, "launch/run.sh", "-V")
    assert installed(project) == ["cuda12", "cuda13", "cuda13"]


@pytest.mark.parametrize(("first", "second"), [("cuda12", "cuda13"), ("cuda13", "cuda12")])
def test_run_never_puts_both_cudas_in_one_environment(project, first, second):
    with_gpus(project, "580.65.06, 9.0\n")
    for accelerator, status in [(first, 0), ("", 0), (second, 1)]:
        variables = {"QINCO2_ACCELERATOR": accelerator, "QINCO2_VENV": str(project / "venv")}
        run(project, "launch/run.sh", "-V", status=status, **variables)
    assert installed(project) == [first]


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_pod_needs_a_shared_workdir(project, is_shared):
    """Two workers, each with a home of its own."""
    script(project / "bin/git", "true")
    script(
        project / "bin/gcloud",
        f"""[[ $4 == ssh && $6 != *run.sh* ]] || {{ echo "$@"; exit; }}
for home in 0 1; do
  [[ $8 == --worker=all || $home == 0 ]] || continue
  mkdir -p {project}/$home && (cd {project}/$home && bash -c "${{6#*=}}") || exit
done""",
    )
    workdir = project / "nfs/run" if is_shared else "runs/mine"
    arguments = "launch/tpu.sh", "pod", "zone", "experiments/train.py", f"--workdir={workdir}"
    printed = run(project, *arguments, status=int(not is_shared), QINCO2_PYTHON="python3.12")
    assert ("QINCO2_PYTHON=python3.12 exec launch/run.sh" in printed.replace("\\", "")) == is_shared
    assert not list(project.rglob(".qinco2-mark-*"))


@pytest.mark.parametrize("status", [0, 75])
def test_a_second_start_on_a_worker_only_reports_the_first(project, status):
    (project / "home").mkdir()
    script(project / "launch/run.sh", f"echo started >> {project}/starts; sleep 0.3; exit {status}")
    script(project / "bin/git", f"tar -cf {project}/home/qinco2-jax.tar launch")
    script(
        project / "bin/gcloud",
        f"""[[ $4 == ssh ]] || exit 0
cd {project}/home
bash -c "${{6#*=}}" & bash -c "${{6#*=}}"; wait; bash -c "${{6#*=}}" """,
    )
    for launches in (1, 2):
        run(project, "launch/tpu.sh", "pod", "zone", "experiments/encode.py", status=status)
        assert (project / "starts").read_text() == "started\n" * launches


def with_a_worker(project, program, ssh):
    (project / "home").mkdir()
    script(project / "launch/run.sh", program)
    script(project / "bin/git", f"tar -cf {project}/home/qinco2-jax.tar launch")
    script(project / "bin/gcloud", f"[[ $4 == ssh ]] || exit 0\ncd {project}/home\n{ssh}")


def test_a_run_on_a_pod_outlives_its_connection(project):
    """The first connection's reader goes after one line, and its processes are hung up on."""
    program = f'echo first; until [[ -e {project}/dropped ]]; do sleep 0.02; done; echo "$@"'
    ssh = f"""[[ $6 == *run.sh* ]] || exit 0
setsid bash -c "${{6#*=}}" > >(head -n 1 >{project}/seen) &
until [[ -s {project}/seen ]]; do sleep 0.02; done
kill -HUP -- -$!; wait $!; touch {project}/dropped
bash -c "${{6#*=}}" """
    with_a_worker(project, program, ssh)
    printed = run(project, "launch/tpu.sh", "pod", "zone", "train.py", "--name=it's $a b")
    assert printed == "first\ntrain.py --name=it's $a b --detect_cluster\n"


def test_ctrl_c_stops_a_run_on_a_pod(project):
    program = f"trap 'touch {project}/stopped; exit 75' TERM; touch {project}/began\n"
    with_a_worker(project, program + "for _ in {1..600}; do sleep 0.1; done", 'bash -c "${6#*=}"')
    launcher = subprocess.Popen(
        ["env", "--default-signal=INT", "launch/tpu.sh", "pod", "zone", "train.py"],
        cwd=project,
        env=os.environ | {"PATH": f"{project}/bin:{os.environ['PATH']}"},
        start_new_session=True,
    )
    support.wait_for((project / "began").exists, launcher)
    run(project, "launch/tpu.sh", "pod", "zone", "train.py", status=1)  # not beside the first
    os.killpg(launcher.pid, signal.SIGINT)
    support.wait_for((project / "stopped").exists)
    assert launcher.wait(60)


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
    words = shlex.split(ssh[6])
    job = words[words.index("-c") + 1]
    assert r"launch/run.sh experiments/train.py --workdir=a\ b --detect_cluster" in job
