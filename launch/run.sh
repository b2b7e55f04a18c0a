#!/usr/bin/env bash
# Runs `python ARGS` in the project's virtual environment, making it first if it is missing or stale.
#
#   launch/run.sh experiments/quickstart.py
#
# QINCO2_ACCELERATOR  cpu, cuda12, cuda13 or tpu; by default, what suits this machine and its driver
# QINCO2_VENV         where the environment lives; by default .venv-ACCELERATOR in the project
# QINCO2_PYTHON       the Python that makes it; by default the first that is new enough, or
#                     else one that uv fetches
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# CUDA 13 needs driver 580 or later, and a compute capability of 7.5 or more on every GPU.
suits_cuda13() {
  local gpus gpu pattern='^([0-9]+)[0-9.]*, *([0-9]+)\.([0-9])$'
  gpus=$(nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null) || return
  while read -r gpu; do
    [[ $gpu =~ $pattern ]] || return
    ((BASH_REMATCH[1] >= 580 && 10 * BASH_REMATCH[2] + BASH_REMATCH[3] >= 75)) || return
  done <<<"$gpus"
}

venv_for() { echo "${QINCO2_VENV:-$root/.venv-$1}"; }
holds() { grep -qs " dev,$2 " "$1/stamp"; }
is_installed() { holds "$(venv_for "$1")" "$1"; }

detect() {
  if [[ $(nvidia-smi -L 2>/dev/null) == *GPU* ]]; then
    # CUDA 12 runs on new drivers too. If it alone is installed, keep it: this node may be offline.
    if suits_cuda13 && { is_installed cuda13 || ! is_installed cuda12; }; then
      echo cuda13
    else
      echo cuda12
    fi
  elif grep -qsx 0x1ae0 /sys/bus/pci/devices/*/vendor &&
    { [[ -e /dev/accel0 ]] || [[ -e /dev/vfio/0 ]]; }; then # a Google chip, and a TPU's driver
    echo tpu
  else
    echo cpu
  fi
}

is_suitable() { "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

find_python() {
  local python uv
  for python in python3 python3.{13,12,11,14}; do
    if is_suitable "$python"; then echo "$python" && return; fi
  done
  if ! uv=$(command -v uv); then # as on a stock TPU VM, which has Python 3.10
    python3 -m pip install --quiet --upgrade --target "$venv/uv" uv >&2 && uv=$venv/uv/bin/uv
  fi
  "$uv" python install 3.12 >&2 && "$uv" python find --managed-python 3.12
}

accelerator=${QINCO2_ACCELERATOR:-$(detect)}
case $accelerator in
  cpu) extras=dev ;;
  cuda12 | cuda13 | tpu) extras=dev,$accelerator ;;
  *) echo "Error: QINCO2_ACCELERATOR must be cpu, cuda12, cuda13 or tpu, not $accelerator." >&2 && exit 1 ;;
esac
venv=$(venv_for "$accelerator")
stamp="$root $extras $(cat "$root/pyproject.toml" "$root"/qinco2_jax/search/native/*.[ch] 2>/dev/null | cksum || true)"

is_current() { [[ -x $venv/bin/python && $(cat "$venv/stamp" 2>/dev/null) == "$stamp" ]]; }

if ! is_current; then
  if ! mkdir -p "$venv" || [[ ! -w $venv ]]; then
    echo "Error: cannot write to $venv. Name another folder in QINCO2_VENV." >&2 && exit 1
  fi
  (
    # The tasks of one job start together. One installs, and the others wait.
    if command -v flock >/dev/null; then flock 9 || true; fi
    is_current && exit
    if [[ $accelerator == cuda* ]] && holds "$venv" 'cuda[0-9]*' && ! holds "$venv" "$accelerator"; then
      echo "Error: $venv has another CUDA, which would clash with $accelerator." \
        "Remove it, or name another folder in QINCO2_VENV." && exit 1
    fi
    python=${QINCO2_PYTHON:-$(find_python || true)}
    if ! is_suitable "$python"; then
      echo "Error: qinco2-jax needs Python 3.11 or later, with venv. Name one in QINCO2_PYTHON." && exit 1
    fi
    echo "Installing qinco2-jax[$extras] in $venv"
    [[ -x $venv/bin/python && -x $venv/bin/pip ]] || "$python" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "${root}[$extras]"
    echo "$stamp" >"$venv/stamp"
  ) 9>"$venv/lock" >&2
fi
exec "$venv/bin/python" "$@"
