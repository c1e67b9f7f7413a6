# shellcheck shell=bash disable=SC2154  # tools/sandbox sets the shared variables
# Breaking nodes, and mending them.

# Prints the node that a name stands for.
resolve() {
  local node
  case $1 in
    host[123] | monitor[12] | storage | control) node=$1 ;;
    primary) node=$(on control specreds status --json | jq -r '.services[0].primary // empty') ;;
    monitor) node=$(on control specreds status --json | jq -r '.leader // empty') ;;
    *) usage_error "unknown host or target '$1'" ;;
  esac
  [[ -n $node ]] || die "there is no $1 at the moment"
  echo "$node"
}

boot() {
  local daemon
  case $1 in
    host?) start_host "$1" ;;
    monitor?) start_monitor "$1" ;;
    storage)
      start_node storage
      for daemon in mon.a "${osds[@]/#/osd.}"; do start_ceph_daemon "$daemon"; done
      ;;
  esac
}

# fault VERB TARGET
fault() {
  local verb=$1 target=$2 node undoes=
  case $verb in
    restart) undoes=crash ;;
    thaw) undoes=freeze ;;
    heal) undoes='cut' ;;
  esac
  # "thaw primary" means the host that "freeze primary" hit, wherever the service has gone since.
  if [[ -n $undoes && $target =~ ^(primary|monitor)$ && -f $state/$undoes.$target ]]; then
    node=$(<"$state/$undoes.$target")
  else
    node=$(resolve "$target")
  fi
  [[ $node != control ]] || usage_error "the control host cannot be a target"
  [[ $verb =~ ^(crash|restart)$ ]] || is_running "$node" || die "$node is not running"
  case $verb in
    crash) stop_node "$node" ;;
    restart) stop_node "$node" && boot "$node" ;;
    # The second pass catches a process that forked during the first.
    freeze) signal_node "$node" STOP && signal_node "$node" STOP ;;
    thaw) signal_node "$node" CONT ;;
    cut) on control ip link set "$node" nomaster ;;
    heal) on control ip link set "$node" master switch ;;
  esac
  if [[ -n $undoes ]]; then
    grep -lsx "$node" "$state/$undoes".* | xargs -r rm || true
  elif [[ $target != "$node" ]]; then
    echo "$node" >"$state/$verb.$target"
  fi
}
