# shellcheck shell=bash
# Helpers for every script in the project.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# shellcheck disable=SC2034  # for the scripts that source this one
build=${SPECREDS_BUILD_DIR:-$project/build}

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

require_root() {
  ((EUID == 0)) || die "this needs root: run it with sudo"
}

# wait_until SECONDS WHAT COMMAND...: polls COMMAND until it succeeds.
wait_until() {
  local seconds=$1 what=$2 deadline=$((SECONDS + $1))
  shift 2
  until "$@"; do
    ((SECONDS <= deadline)) || die "gave up after $seconds s waiting for $what"
    sleep 0.05
  done
}

quietly() { "$@" >/dev/null 2>&1; }

not() { ! "$@"; }

# wait_all PID...: like wait, but fails if any of them did.
wait_all() {
  local pid result=0
  for pid; do wait "$pid" || result=$?; done
  return "$result"
}

# for_each FUNCTION ITEM...: calls FUNCTION on all items in parallel.
for_each() {
  local function=$1 item pids=()
  shift
  for item; do
    "$function" "$item" &
    pids+=($!)
  done
  wait_all "${pids[@]}"
}
