# shellcheck shell=bash
# Helpers for every script in the project.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# shellcheck disable=SC2034  # for the scripts that source this one
build=${SPECREDS_BUILD_DIR:-$project/build} debian_roots=${SPECREDS_DEBIAN_ROOTS:-/var/cache/specreds}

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

# configure CMAKE_OPTION...: for a build that goes through a compiler cache of its own.
configure() {
  export CCACHE_DIR=${CCACHE_DIR:-$build/ccache} CCACHE_BASEDIR=$project CCACHE_NOHASHDIR=1
  local generator=()
  [[ -f $build/CMakeCache.txt ]] || generator=(-G Ninja -DCMAKE_CXX_COMPILER_LAUNCHER=ccache)
  cmake -S "$project" -B "$build" --log-level=WARNING "${generator[@]}" "$@" >/dev/null
}

# Prints the path of a file for clang's -ivfsoverlay. As C++20, clang 14 finds one comparison in
# Ceph's buffer.h ambiguous, so it gets a copy in which that is spelt out.
clang_overlay() {
  local header=/usr/include/rados/buffer.h copy=$build/clang/buffer.h
  mkdir -p "$build/clang"
  sed 's/it == end() ?/it.operator==(end()) ?/' "$header" >"$copy"
  printf '{"version": 0, "use-external-names": false, "roots": [%s]}' \
    "{\"type\": \"file\", \"name\": \"$header\", \"external-contents\": \"$copy\"}" >"$copy.json"
  echo "$copy.json"
}

# The newest server's directory in Debian's layout, such as /usr/lib/postgresql/17.
postgres_home() {
  local newest
  newest=$(printf '%s\n' /usr/lib/postgresql/*/bin/postgres | sort --version-sort | tail -n 1)
  echo "${newest%/bin/postgres}"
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

# run_in_sandbox SERVICE ARGUMENT...: runs Debian's Python on the control host of a new sandbox,
# which goes when the script ends. It is not the one of `tools/sandbox up`, so both can exist.
# SERVICE may be followed by a colon and a commit mode.
run_in_sandbox() {
  export SPECREDS_SANDBOX_DIR=${SPECREDS_SANDBOX_DIR:-/var/tmp/specreds-${0##*/}}
  export PYTHONPATH=$project/tools PYTHONDONTWRITEBYTECODE=1 PYTHONUNBUFFERED=1
  sandbox=$project/tools/sandbox
  exec 9>"/run/lock/specreds-$(cksum <<<"$SPECREDS_SANDBOX_DIR" | cut -d' ' -f1)"
  flock --nonblock 9 || die "another run is using $SPECREDS_SANDBOX_DIR"
  "$sandbox" down 9>&- # What a killed run left.
  trap 'trap "" INT TERM HUP; "$sandbox" down' EXIT
  trap 'exit 130' INT TERM HUP
  local commit=local
  [[ $1 != *:* ]] || commit=${1#*:}
  "$sandbox" up --service "${1%%:*}" --commit "$commit" 9>&- || exit
  "$sandbox" exec -- /usr/bin/python3 "${@:2}" 9>&-
}
