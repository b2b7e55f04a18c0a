#!/usr/bin/env bash
# One task of slurm_train.sh. The tasks of a node share out its GPUs.
set -uo pipefail

# This node's entry of a list such as 4(x2),3.
tasks=$(((SLURM_NTASKS - 1) / SLURM_JOB_NUM_NODES + 1)) node=${SLURM_NODEID:-0}
IFS=, read -ra entries <<<"${SLURM_STEP_TASKS_PER_NODE:-}"
for entry in "${entries[@]}"; do
  [[ $entry =~ ^([0-9]+)(\(x([0-9]+)\))?$ ]] && tasks=${BASH_REMATCH[1]}
  (((node -= ${BASH_REMATCH[3]:-1}) < 0)) && break
done

IFS=, read -ra visible <<<"${CUDA_VISIBLE_DEVICES:-${ROCR_VISIBLE_DEVICES:-}}"
gpus=${#visible[@]} devices=()
((gpus)) || gpus=$tasks # Slurm does not manage them, so the task sees them all
if ((gpus % tasks)); then
  echo "Error: this node's $tasks tasks cannot share its $gpus GPUs equally." \
    "Choose an --ntasks-per-node that divides $gpus." >&2 && exit 1
fi
if ((tasks > 1)); then
  devices=("--local_device_ids=$(seq -s, "$SLURM_LOCALID" "$tasks" $((gpus - 1)))")
fi
exec launch/run.sh "$@" --coordinator_address="$COORDINATOR" --num_processes="$SLURM_NTASKS" \
  --process_id="$SLURM_PROCID" "${devices[@]}"
