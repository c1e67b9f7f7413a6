#!/bin/bash
# Checks storage.pml exhaustively, and that each deliberate fault is caught.
set -euo pipefail
model=$(readlink -f "$(dirname "$0")/storage.pml")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# verify OPTIMISATION SPIN_OPTION...
verify() {
  spin "${@:2}" -a "$model" >/dev/null
  cc "$1" -w -DSAFETY -o pan pan.c
  ./pan -m100000 -w24 >report || true
}

verify -O1
if ! grep -q 'errors: 0' report || grep -qE 'too small|not completed' report; then
  cat report
  exit 1
fi
echo "correct: $(grep 'states, stored' report)"
for fault in NO_FENCE NO_DIRTY_BIT NO_MAP_WAIT NO_COLLOCATION FOLD_NEWEST_FIRST; do
  verify -O0 "-D$fault"
  grep -q '^pan:1: assertion violated' report || {
    echo "$fault was not caught"
    exit 1
  }
  echo "$fault: caught"
done
