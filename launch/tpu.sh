#!/usr/bin/env bash
# Copies the project's last commit to every worker of an existing TPU VM or pod, and runs a command.
#
#   launch/tpu.sh [--dry_run] NAME ZONE experiments/train.py --train_data=... --workdir=...
#
# Paths are those of the workers. The command must have --detect_cluster, as train and encode do.
set -euo pipefail
show=false
if [[ ${1:-} == --dry_run ]]; then show=true && shift; fi
if (($# < 3)); then echo "Usage: $0 [--dry_run] NAME ZONE SCRIPT [FLAGS]" >&2 && exit 1; fi
name=$1 zone=$2 && shift 2

call() { if $show; then printf '%q ' "$@" && echo; else "$@"; fi; }
tpu() { call gcloud compute tpus tpu-vm "$@" --zone="$zone" --worker=all; }

archive=$(mktemp)
trap 'rm -f "$archive"' EXIT
call git -C "$(dirname "${BASH_SOURCE[0]}")/.." archive --format=tar --output="$archive" HEAD
tpu scp "$archive" "$name:qinco2-jax.tar"
tpu ssh "$name" --command="mkdir -p qinco2-jax && tar -xf qinco2-jax.tar -C qinco2-jax && cd qinco2-jax \
&& QINCO2_ACCELERATOR=tpu launch/run.sh $(printf '%q ' "$@")--detect_cluster"
