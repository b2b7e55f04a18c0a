#!/usr/bin/env bash
# Runs a command as several processes of one job on this machine.
#
#   launch/local.sh 2 experiments/train.py --flagfile=experiments/configs/sift_s8_cpu.flags ...
#
# On a machine with GPUs, process i takes GPU i. QINCO2_PORT sets the coordinator's port.
set -uo pipefail
run=$(dirname "${BASH_SOURCE[0]}")/run.sh
if [[ $# -lt 2 || ! $1 =~ ^[1-9][0-9]*$ ]]; then
  echo "Usage: $0 NUM_PROCESSES SCRIPT [FLAGS]" >&2 && exit 1
fi
count=$1 && shift
port=${QINCO2_PORT:-$("$run" -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')} || exit

trap 'kill -TERM $(jobs -p) 2>/dev/null' TERM INT
for ((id = 0; id < count; id++)); do
  "$run" "$@" --coordinator_address="127.0.0.1:$port" --num_processes="$count" --process_id=$id \
    --local_device_ids=$id &
  pids+=($!)
done

result=0
while ((${#pids[@]})); do
  sleep 0.2
  for id in "${!pids[@]}"; do
    kill -0 "${pids[id]}" 2>/dev/null && continue
    wait "${pids[id]}"
    status=$?
    unset "pids[id]"
    ((result)) || result=$status
    # The others would wait for a dead process until they time out. 75 means that all are stopping.
    if ((status && status != 75 && ${#pids[@]})); then sleep 1 && kill -KILL "${pids[@]}" 2>/dev/null; fi
  done
done
exit "$result"
