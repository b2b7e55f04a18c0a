#!/usr/bin/env bash
# Encodes one shard in each task of a job array. Submitting it again finishes what is left.
# Submit it from the project's root, with your cluster's resources:
#
#   sbatch --array=0-63 --gpus=1 --cpus-per-task=4 --mem=16G --time=8:00:00 launch/slurm_encode.sh \
#     --model=runs/bigann_l8 --input=base.bvecs --output=codes/base.npy
#
#SBATCH --job-name=qinco2-encode
#SBATCH --requeue
#SBATCH --open-mode=append
if [[ ${1:-} == *.py ]]; then exec launch/run.sh "$@"; fi # such as experiments/doctor.py
exec launch/run.sh experiments/encode.py --shard_from=slurm "$@"
