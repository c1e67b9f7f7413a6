# shellcheck shell=bash disable=SC2154  # tools/sandbox sets the shared variables
# A node is a pretend machine: its own network, mounts and /run, held open by one process. The
# control node owns the bridge that joins them. Nothing has a route out.

network=10.77

address_of() {
  local subnet=$network.$(($(site_of "$1") - 1))
  case $1 in
    control) echo "$subnet.1" ;;
    storage*) echo "$subnet.2" ;;
    monitor?) echo "$subnet.$((2 + ${1#monitor}))" ;;
    host?) echo "$subnet.$((10 + ${1#host}))" ;;
  esac
}

# Prints the process that holds the node's namespaces. The start time guards against a reused id.
holder_of() {
  local pid started stat
  [[ -s $state/$1/holder ]] && read -r pid started <"$state/$1/holder" || return 1
  read -ra stat 2>/dev/null <"/proc/$pid/stat" || return 1
  [[ ${stat[21]} == "$started" && ${stat[2]} != Z ]] && echo "$pid"
}

is_running() { holder_of "$1" >/dev/null; }

# Sets `enter` to the command that runs its arguments on the node.
prepare_enter() {
  local holder
  holder=$(holder_of "$1") || die "$1 is not running"
  enter=(nsenter --target "$holder" --net --mount --uts --ipc)
  [[ $1 == control ]] || enter+=("--pid=/proc/$holder/ns/pid_for_children")
  enter+=(env "--chdir=$PWD" "SPECREDS_STATE_DIR=$state/$1/lib")
  [[ $(site_of "$1") == 1 ]] || enter+=("CEPH_CONF=$(ceph_conf_of_site 2)")
}

on() {
  local enter
  prepare_enter "$1"
  "${enter[@]}" "${@:2}"
}

# spawn NODE NAME COMMAND...: starts a daemon, with its output in NODE/NAME.log.
spawn() {
  on "$1" setsid --fork "${@:3}" </dev/null >>"$state/$1/$2.log" 2>&1
}

start_node() {
  local node=$1 dir=$state/$1 isolation=(--net --mount --uts --ipc)
  # The control node shares the machine's process ids, so that tools/sandbox also works from it.
  [[ $node == control ]] || isolation+=(--pid --fork --mount-proc --kill-child)
  rm -rf "$dir/run" "$dir/holder"
  mkdir -p "$dir/run"
  # shellcheck disable=SC2016  # for the inner shells to expand
  setsid --fork bash -c '
    read -ra stat </proc/$$/stat
    echo "$$ ${stat[21]}" >"$1/holder" && cd / && exec "${@:2}"' - "$dir" \
    unshare "${isolation[@]}" bash -ec '
    # Docker goes by the first of several mounts at one path.
    [[ $1 == /run/* ]] || ! mountpoint --quiet /run || umount --lazy /run
    mount --bind "$1/run" /run
    echo "$2" >/proc/sys/kernel/hostname
    # So that two nodes seldom use one process id, which names the report of a sanitizer.
    [[ $2 == control ]] || echo $((1000 + RANDOM % 30000)) >/proc/sys/kernel/ns_last_pid || true
    ip link set lo up
    touch /run/ready
    exec tini -s -- sleep infinity' - "$dir" "$node" </dev/null >>"$dir/node.log" 2>&1
  wait_until 10 "$node to start (see $dir/node.log)" test -e "$dir/run/ready"

  local address
  address=$(address_of "$node")
  if [[ $node == control ]]; then
    on control ip -batch - <<EOF
link add switch address 02:00:00:00:00:01 type bridge
address add $address/24 dev switch
link set switch up
EOF
    return
  fi
  # A fixed hardware address keeps the others' ARP entries right across a restart.
  local octets
  IFS=. read -ra octets <<<"$address"
  on control ip -batch - <<EOF
link add $node type veth peer name eth0 address 02:00:00:00:$(printf %02x:%02x "${octets[@]:2}") netns $(holder_of "$node")
link set $node master $(switch_of "$node") up
EOF
  on "$node" ip -batch - <<EOF
address add $address/23 dev eth0
link set eth0 up
EOF
  [[ $(site_of "$node") == 1 ]] || on "$node" ip route add "$(address_of control)" via "$network.1.1"
}

# The node's processes: those in its network namespace, and their descendants. It leaves out the
# holder and the holder's child, the node's init.
members_of() {
  local holder
  holder=$(holder_of "$1") || return 0
  ps -e -o pid=,ppid=,netns=,state= |
    awk -v holder="$holder" -v ours="$(stat -Lc %i "/proc/$holder/ns/net" 2>/dev/null)" \
      -v machine="$(<"$state/machine-netns")" '
    { parent[$1] = $2; if ($3 == ours) inside[$1]; if ($4 == "Z") zombie[$1] }
    END {
      if (ours == "" || ours == machine) exit
      for (pid in parent) {
        for (p = pid; p > 1 && !(p in inside); ) p = parent[p]
        if (p > 1 && pid != holder && parent[pid] != holder && !(pid in zombie)) print pid
      }
    }'
}

signal_node() {
  local pids
  mapfile -t pids < <(members_of "$1")
  kill "-$2" "${pids[@]}" 2>/dev/null || true
}

has_exited() { [[ ! -d /proc/$1 || $(ps -o state= -p "$1") == Z ]]; }

kill_members() {
  local pids
  mapfile -t pids < <(members_of "$1")
  ((${#pids[@]} > 0)) || return 0
  kill -KILL "${pids[@]}" 2>/dev/null
  return 1
}

# The loop devices that the node mapped. Each backing file is named after a record in its /run.
loops_of() {
  local file name
  for file in /sys/block/loop*/loop/backing_file; do
    name=$(cat "$file" 2>/dev/null) || continue
    name=${name##*/specreds-}
    if [[ -e $state/$1/run/specreds/devices/${name% (deleted)}.json ]]; then
      file=${file#/sys/block/}
      echo "/dev/${file%%/*}"
    fi
  done
}

no_loops() { [[ -z $(loops_of "$1") ]]; }

# Like a power cut: the node says nothing more, and keeps nothing but its disk.
stop_node() {
  local node=$1 holder pid loop
  if holder=$(holder_of "$node"); then
    if [[ $node != control ]] && is_running control; then
      quietly on control ip link set "$node" nomaster || true
    fi
    thaw_containers "$node"
    # Device servers go first. One that was the last user of the mount namespace would wait for
    # itself, while the kernel unmounts the file system that it serves.
    for pid in $(members_of "$node"); do
      if grep -qsaF serve-device "/proc/$pid/cmdline"; then
        kill -KILL "$pid" 2>/dev/null || true
        wait_until 30 "a device server on $node to end" has_exited "$pid"
      fi
    done
    wait_until 60 "the processes of $node to end" kill_members "$node"
    # The holder follows its child.
    if is_running "$node"; then pkill -KILL --parent "$holder" || kill -KILL "$holder" || true; fi
    wait_until 60 "$node to stop" not is_running "$node"
  fi
  if [[ $node != control ]] && is_running control; then
    quietly on control ip link delete "$node" || true
  fi
  for loop in $(loops_of "$node"); do quietly losetup --detach "$loop" || true; done
  wait_until 30 "the devices of $node to go" no_loops "$node"
}
