# shellcheck shell=bash disable=SC2154  # tools/sandbox sets the shared variables
# The hosts that run containers: each has a Docker Engine behind mutual TLS, and a volume driver.

# make_certificate NAME OPENSSL_ARGUMENTS...
make_certificate() {
  quietly openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 \
    -subj "/CN=$1" -keyout "$state/tls/$1.key" -out "$state/tls/$1.pem" "${@:2}"
}

make_certificates() {
  local host signed=(-CA "$state/tls/ca.pem" -CAkey "$state/tls/ca.key" -addext basicConstraints=CA:FALSE)
  mkdir "$state/tls"
  make_certificate ca
  make_certificate client "${signed[@]}"
  for host in "${hosts[@]}"; do
    make_certificate "$host" "${signed[@]}" -addext "subjectAltName=IP:$(address_of "$host")"
  done
}

# The containers' control groups are the one thing that the sandbox keeps outside its directory.
cgroup_name() { echo "specreds-sandbox-$(cksum <<<"$state" | cut -d' ' -f1)"; }

remove_cgroups() {
  local dir
  for dir in /sys/fs/cgroup/{,*/}"$(cgroup_name)"; do
    [[ ! -d $dir ]] || find "$dir" -depth -type d -delete 2>/dev/null || return 1
  done
}

# With cgroup v1, a paused container does not end even when it is killed.
thaw_containers() {
  local directory
  directory=/sys/fs/cgroup/freezer/$(cgroup_name)/$1
  [[ -d $directory ]] || return 0
  echo THAWED | quietly find "$directory" -name freezer.state -exec tee {} + || true
}

start_driver() {
  local options=(--id specreds)
  if has_two_sites; then options+=(--other-site "$(ceph_conf_of_site $((3 - $(site_of "$1"))))"); fi
  spawn "$1" driver specreds volume-driver "${options[@]}"
}

start_docker() {
  local host=$1 dir=$state/$1
  spawn "$host" dockerd dockerd --data-root "$dir/docker" \
    --containerd /run/containerd/containerd.sock \
    --exec-opt native.cgroupdriver=cgroupfs --cgroup-parent "/$(cgroup_name)/$host" \
    --dns 127.0.0.1 --userland-proxy=false \
    --host unix:///run/docker.sock --host "tcp://$(address_of "$host"):2376" --tlsverify \
    --tlscacert "$state/tls/ca.pem" --tlscert "$state/tls/$host.pem" --tlskey "$state/tls/$host.key"
  wait_until 90 "Docker on $host (see $dir/dockerd.log)" quietly on "$host" docker version
}

restart_docker() {
  on "$1" pkill --pidfile /run/docker.pid
  wait_until 60 "Docker on $1 to stop" test ! -e "$state/$1/run/docker.pid"
  start_docker "$1"
}

start_host() {
  local host=$1 dir=$state/$1
  start_node "$host"
  cat >"$dir/containerd.toml" <<EOF
version = 2
root = "$dir/containerd"
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
EOF
  on "$host" mount -t tmpfs tmpfs /etc/docker
  start_driver "$host"
  spawn "$host" containerd containerd --config "$dir/containerd.toml"
  wait_until 60 "containerd on $host" test -S "$dir/run/containerd/containerd.sock"
  wait_until 60 "the volume driver on $host" test -S "$dir/run/docker/plugins/specreds.sock"
  start_docker "$host"
  # As specreds-host.service does.
  quietly on "$host" specreds volume-driver --hook=boot || (($? != 98)) || restart_docker "$host"
}
