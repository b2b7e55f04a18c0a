#!/usr/bin/env bash
# Builds one index on a Slurm cluster, as three jobs that wait for each other: one trains an empty
# index, an array of tasks each fill a copy with their shard, and one merges the copies.
# Run it from the project's root. Further flags go to build_index.
#
#   QINCO2_SBATCH="--gpus=1 --cpus-per-task=8 --mem=32G" launch/slurm_index.sh 64 base.bvecs runs/base --num_steps=8
#
# The index is then runs/base/whole.index.
#
# QINCO2_SBATCH  options of sbatch for all three jobs
set -euo pipefail
if [[ $# -lt 3 || ! $1 =~ ^[1-9][0-9]*$ ]]; then
  echo "Usage: launch/slurm_index.sh NUM_SHARDS DATABASE FOLDER [--flag=value ...]" >&2 && exit 1
fi
shards=$1 database=$2 folder=$3
shift 3
read -ra resources <<<"${QINCO2_SBATCH:-}"
for_add=()
for flag in "$@"; do
  case $flag in --ids=* | --effort=*) for_add+=("$flag") ;; esac
done

submit() { # NAME OPTION ARGS: submits `launch/run.sh ARGS`, and prints the job's number
  local job
  job=$(sbatch --parsable --requeue --open-mode=append --kill-on-invalid-dep=yes "${resources[@]}" \
    --job-name="qinco2-$1" $2 --wrap="launch/run.sh $(printf '%q ' "${@:3}")") || exit
  echo "${job%%;*}"
}

training=$(submit train "" experiments/build_index.py --database="$database" --empty \
  --workdir="$folder/work" --output="$folder/empty.index" "$@")
filling=$(submit add "--dependency=afterok:$training --array=0-$((shards - 1))" experiments/add.py \
  --index="$folder/empty.index" --database="$database" --output="$folder/parts/part.index" \
  --shard_from=slurm --num_shards="$shards" "${for_add[@]}")
parts=$folder/parts/part-*-of-$(printf %05d "$shards").index
if ((shards == 1)); then parts=$folder/parts/part.index; fi
merging=$(submit merge "--dependency=afterok:$filling" experiments/merge.py --indexes="$parts" \
  --output="$folder/whole.index")
echo "Submitted the jobs $training, $filling and $merging. The index will be $folder/whole.index."
