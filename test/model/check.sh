#!/bin/bash
# usage: test/model/check.sh [MODEL...]
# Checks each model exhaustively, and that spin catches each deliberate fault that its head lists.
set -euo pipefail
here=$(readlink -f "$(dirname "$0")")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# verify MODEL OPTIMISATION SPIN_OPTION...
verify() {
  spin "${@:3}" -a "$here/$1.pml" >&2
  cc "$2" -w -DSAFETY -o pan pan.c
  # Except in storage.pml, a process that has to wait for ever has only crashed.
  local waits=-E
  [[ $1 != storage ]] || waits=-n
  ./pan "$waits" -m100000 -w24 >report || true
}

(($# > 0)) || set -- storage no_class write_log promotion lease write_behind guess
for model; do
  verify "$model" -O1
  if ! grep -q 'errors: 0' report || grep -qE 'too small|not completed' report; then
    cat report
    exit 1
  fi
  echo "$model is correct: $(grep 'states, stored' report)"
  read -ra faults < <(sed -n 's/^ \* *\(-D.*\)/\1/p' "$here/$model.pml")
  for fault in "${faults[@]}"; do
    verify "$model" -O0 "$fault"
    grep -q '^pan:1: assertion violated' report || {
      echo "$model with $fault: nothing was caught"
      exit 1
    }
    echo "$model with $fault: caught"
  done
done
