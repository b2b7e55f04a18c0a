#!/usr/bin/env bash
# Copies the project's last commit to every worker of an existing TPU VM or pod, and runs a command.
#
#   launch/tpu.sh [--dry_run] NAME ZONE experiments/train.py --train_data=... --workdir=...
#
# Paths, and QINCO2_PYTHON, are those of the workers. The command must have --detect_cluster, as
# train, encode and doctor do. The run goes on if the connection drops, and Ctrl-C sends it SIGTERM.
set -euo pipefail
show=false
if [[ ${1:-} == --dry_run ]]; then show=true && shift; fi
if (($# < 3)); then echo "Usage: $0 [--dry_run] NAME ZONE SCRIPT [FLAGS]" >&2 && exit 1; fi
name=$1 zone=$2 && shift 2

call() { if $show; then printf '%q ' "$@" && echo; else "$@"; fi; }
tpu() { call gcloud compute tpus tpu-vm "$@" --zone="$zone" --worker="${worker:-all}"; }
enter="mkdir -p qinco2-jax && cd qinco2-jax"

workdir='' previous=''
for argument; do
  [[ $argument == --workdir=* ]] && workdir=${argument#*=}
  [[ $previous == --workdir ]] && workdir=$argument
  previous=$argument
done
if [[ -n $workdir && $workdir != *://* ]]; then
  # Any worker may come to lead a restarted run, and it must find the checkpoint.
  folder=$(printf %q "$workdir") && mark=$folder/.qinco2-mark-$$
  worker=0 tpu ssh "$name" --command="$enter && mkdir -p $folder && touch $mark"
  is_shared=true && tpu ssh "$name" --command="$enter && test -e $mark" || is_shared=false
  worker=0 tpu ssh "$name" --command="$enter && rm -f $mark"
  if ! $is_shared; then
    echo "Error: the workers of $name do not share $workdir. Use a gs:// workdir." >&2 && exit 1
  fi
fi

# A run that is still going holds its lock, and a new one would replace its code.
stop="kill -TERM \$(cat .qinco2-pid)"
if ! tpu ssh "$name" --command="$enter && flock -n .qinco2-lock true"; then
  echo "Error: $name cannot be reached, or still has a run. This stops one:" >&2
  show=true tpu ssh "$name" --command="$enter && $stop" >&2 && exit 1
fi

archive=$(mktemp)
trap 'rm -f "$archive"' EXIT
call git -C "$(dirname "${BASH_SOURCE[0]}")/.." archive --format=tar --output="$archive" HEAD
tpu scp "$archive" "$name:qinco2-jax.tar"
python=${QINCO2_PYTHON:+QINCO2_PYTHON=$(printf %q "$QINCO2_PYTHON")}
start=.qinco2-start-$(date +%s)-$$
# The run is detached, so that it outlives its connection. It holds a lock until it has ended.
job="{ tar -xf ../qinco2-jax.tar && QINCO2_ACCELERATOR=tpu $python exec launch/run.sh \
$(printf '%q ' "$@")--detect_cluster; } & echo \$! >.qinco2-pid; wait \$!; echo \$? >$start.status; \
rm .qinco2-pid"
# gcloud runs the command again if SSH fails. A second start only follows the log of the first.
once="(flock -n 9 && ! test -e $start.log && setsid -f bash -c $(printf %q "$job") \
</dev/null >$start.log 2>&1) 9>>.qinco2-lock"
follow="flock .qinco2-lock true & tail -n +1 -s 0.2 -F --pid=\$! $start.log 2>/dev/null"
trap 'tpu ssh "$name" --command="$enter && $stop"' INT
tpu ssh "$name" --command="$enter || exit; $once; $follow; exit \$(cat $start.status || echo 1)"
