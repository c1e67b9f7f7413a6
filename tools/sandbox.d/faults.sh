# shellcheck shell=bash disable=SC2154  # tools/sandbox sets the shared variables
# Breaking nodes, and mending them.

# Prints the node that a name stands for.
resolve() {
  local node
  case $1 in
    host[123] | monitor[12] | storage | control) node=$1 ;;
    host[45] | monitor[34] | storage2 | site[12] | link)
      has_two_sites || die "there is no $1 without a remote commit mode"
      node=$1
      ;;
    site)
      has_two_sites || die "there is only one site; use a remote commit mode"
      node=$(on control specreds status --json |
        jq -r 'if .services[0].site == "second" then "site2" else "site1" end')
      ;;
    primary) node=$(on control specreds status --json | jq -r '.services[0].primary // empty') ;;
    monitor) node=$(on control specreds status --json | jq -r '.leader // empty') ;;
    *) usage_error "unknown host or target '$1'" ;;
  esac
  [[ -n $node ]] || die "there is no $1 at the moment"
  echo "$node"
}

boot() {
  local id
  case $1 in
    host?) start_host "$1" ;;
    monitor?) start_monitor "$1" ;;
    storage*)
      # One that has lost its disks comes back as an empty cluster.
      if [[ ! -d $state/$1/mon ]]; then
        start_ceph "$1"
        return
      fi
      start_storage_node "$1"
      start_ceph_daemon "$1" mon.a
      for id in $(osds_of "$1"); do start_ceph_daemon "$1" "osd.$id"; done
      ;;
  esac
}

node_fault() {
  local verb=$1 node=$2
  [[ $verb =~ ^(crash|restart)$ ]] || is_running "$node" || die "$node is not running"
  case $verb in
    crash) stop_node "$node" ;;
    restart) stop_node "$node" && boot "$node" ;;
    # The second pass catches a process that forked during the first.
    freeze) signal_node "$node" STOP && signal_node "$node" STOP ;;
    thaw) signal_node "$node" CONT ;;
    cut) on control ip link set "$node" nomaster ;;
    heal) on control ip link set "$node" master "$(switch_of "$node")" ;;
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
  if [[ -n $undoes && $target =~ ^(primary|monitor|site)$ && -f $state/$undoes.$target ]]; then
    node=$(<"$state/$undoes.$target")
  else
    node=$(resolve "$target")
  fi
  [[ $target == "$node" ]] || echo "$verb $node" >&2
  case $node in
    control) usage_error "the control host cannot be a target" ;;
    site?) site_fault "$verb" "${node#site}" ;;
    link) link_fault "$verb" ;;
    *) node_fault "$verb" "$node" ;;
  esac
  if [[ -n $undoes ]]; then
    grep -lsx "$node" "$state/$undoes".* | xargs -r rm || true
  elif [[ $target != "$node" ]]; then
    echo "$node" >"$state/$verb.$target"
  fi
}
