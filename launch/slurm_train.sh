#!/usr/bin/env bash
# Trains with one task for each GPU or node, and requeues itself when it is preempted or out of time.
# Submit it from the project's root, with your cluster's resources:
#
#   sbatch --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 --cpus-per-task=8 --mem=128G \
#     --time=24:00:00 launch/slurm_train.sh \
#     --flagfile=experiments/configs/paper/bigann_l8.flags --data_dir=data --workdir=runs/bigann_l8
#
# A first argument such as experiments/doctor.py runs that instead. QINCO2_FIRST_NODE sets the
# address by which the other nodes reach the job's first.
#
#SBATCH --job-name=qinco2-train
#SBATCH --requeue
#SBATCH --signal=TERM@120
#SBATCH --open-mode=append
set -uo pipefail
trap : TERM # the tasks get it too, and this script must outlive their checkpoint

script=experiments/train.py
if [[ ${1:-} == *.py ]]; then script=$1 && shift; fi
# srun does not inherit all that sbatch was given.
options=(--kill-on-bad-exit=0 --wait=60)
options+=(${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"})
options+=(${SLURM_MEM_PER_NODE:+"--mem=$SLURM_MEM_PER_NODE"})
options+=(${SLURM_MEM_PER_CPU:+"--mem-per-cpu=$SLURM_MEM_PER_CPU"})
# A task that is bound to its own GPUs cannot reach the others, and NCCL fails.
if [[ ${SLURM_GPUS_PER_TASK:+gpu}${SLURM_TRES_PER_TASK:-}${SLURM_GPU_BIND:+gpu} == *gpu* ]]; then
  export SLURM_GPU_BIND=none
  options+=(--gpu-bind=none)
fi

host=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
if [[ ${QINCO2_FIRST_NODE:-} ]]; then
  host=$QINCO2_FIRST_NODE
elif ((SLURM_JOB_NUM_NODES == 1)); then
  host=127.0.0.1
elif [[ $(getent ahostsv4 "$host") == 127.* ]]; then
  # Debian and Ubuntu give a node's own name the loopback address. The others know its real one.
  found=$(srun "${options[@]}" getent ahostsv4 "$host" | grep -oE '([0-9]+\.){3}[0-9]+' | grep -v '^127\.')
  if [[ ! $found ]]; then
    echo "Error: no node knows an IPv4 address for $host. Give one in QINCO2_FIRST_NODE." >&2 && exit 1
  fi
  host=${found%%$'\n'*}
fi
export COORDINATOR=$host:$((20000 + SLURM_JOB_ID % 10000))

srun "${options[@]}" launch/slurm_task.sh "$script" "$@"
status=$?

# scancel sends SIGTERM too, and Slurm would requeue even a cancelled job. Only after the time
# limit's warning, or in a preemption's grace time, does the job still count as running.
if ((status == 75)); then
  job=$(scontrol show job "$SLURM_JOB_ID")
  if [[ ! $job =~ JobState=(CANCELLED|COMPLETING) || $job =~ PreemptTime=[0-9] ]]; then
    scontrol requeue "$SLURM_JOB_ID"
  fi
fi
exit "$status"
