#!/usr/bin/env bash
# Trains with one task for each GPU, and requeues itself when it is preempted or out of time.
# Submit it from the project's root, with your cluster's resources:
#
#   sbatch --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 --time=24:00:00 launch/slurm_train.sh \
#     --flagfile=experiments/configs/paper/bigann_l8.flags --data_dir=data --workdir=runs/bigann_l8
#
#SBATCH --job-name=qinco2-train
#SBATCH --requeue
#SBATCH --signal=TERM@120
#SBATCH --open-mode=append
set -uo pipefail
trap : TERM # the tasks get it too, and this script must outlive their checkpoint

host=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
((SLURM_JOB_NUM_NODES > 1)) || host=127.0.0.1
export COORDINATOR=$host:$((20000 + SLURM_JOB_ID % 10000))

# shellcheck disable=SC2016 # each task expands these itself
srun --kill-on-bad-exit=0 --wait=60 bash -c 'exec launch/run.sh experiments/train.py "$@" \
  --coordinator_address="$COORDINATOR" --num_processes="$SLURM_NTASKS" \
  --process_id="$SLURM_PROCID" --local_device_ids="$SLURM_LOCALID"' task "$@"
status=$?
if ((status == 75)); then scontrol requeue "$SLURM_JOB_ID"; fi
exit "$status"
