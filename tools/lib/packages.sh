# shellcheck shell=bash disable=SC2034  # for the scripts that source this one
# The packages that the project needs, as Debian 12 and 13 call them.

build_packages=(
  build-essential ccache cmake ninja-build pkg-config
  libblkid-dev libboost-dev libcli11-dev libcpp-httplib-dev libcurl4-openssl-dev libfmt-dev
  libfuse3-dev libmariadb-dev libmount-dev libnetfilter-queue-dev libpq-dev libpugixml-dev
  librados-dev libradospp-dev librbd-dev libspdlog-dev libsqlite3-dev libssl-dev libtomlplusplus-dev
  libxxhash-dev nlohmann-json3-dev prometheus-cpp-dev rados-objclass-dev zlib1g-dev
)

sandbox_packages=(
  busybox-static ceph-common ceph-mon ceph-osd curl docker.io e2fsprogs haproxy iproute2 iptables
  jq mariadb-client-core mariadb-plugin-rocksdb mariadb-server nftables openssl postgresql
  procps python3-psycopg2 python3-pymysql python3-redis redis-server rsync tini tzdata util-linux
  vde-wirefilter xfsprogs
)
# In Debian 12, docker.io has the command too.
grep -qs '^12\.' /etc/debian_version || sandbox_packages+=(docker-cli)

# Versions of clang-format disagree, so this is the one that both releases have.
clang_format=clang-format-19
test_packages=(
  black clang "$clang_format" clang-tidy docker-compose dpkg-dev file fio flake8 git gnuplot-nox
  libboost-context-dev libclang-rt-dev libgtest-dev librapidcheck-dev man-db mypy prometheus
  python3-botocore python3-pytest python3-rbd qemu-block-extra qemu-utils shellcheck spin
)
# Debian 12 does not have it.
grep -qs '^12\.' /etc/debian_version || test_packages+=(valkey-server)
# They are large, and the quick check does without them.
task_packages=(chromium docker-registry fonts-dejavu-core)

benchmark_packages=(etcd-server patroni python3-etcd rbd-fuse)

# install_packages NAME...: installs those that are missing, without starting their services.
install_packages() {
  local package missing=() policy=/usr/sbin/policy-rc.d
  [[ -z ${SPECREDS_OWN_PACKAGES:-} ]] || return 0
  quietly type apt-get || die "this installs packages with apt-get, which is not here. Install" \
    "your distribution's equivalents of these, and set SPECREDS_OWN_PACKAGES=1: $*"
  for package; do
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0
  require_root
  echo "Installing: ${missing[*]}"
  (
    # A Docker Engine that started now would change the machine's own firewall.
    if [[ ! -e $policy ]]; then
      trap 'rm -f "$policy"' EXIT
      printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$policy"
    fi
    export DEBIAN_FRONTEND=noninteractive
    apt-get -qq update
    apt-get -qq install --no-install-recommends "${missing[@]}" >/dev/null ||
      die "apt-get failed. If this is not Debian 12 or 13, install the equivalents of those" \
        "packages, and set SPECREDS_OWN_PACKAGES=1"
  )
  # Nor should they start at the next boot: the sandbox runs its own.
  [[ -d /run/systemd/system ]] || return 0
  for package in "${missing[@]}"; do
    case $package in
      docker.io) systemctl --quiet disable docker.service docker.socket containerd.service ;;
      mariadb-server) systemctl --quiet disable mariadb.service ;;
      etcd-server) systemctl --quiet disable etcd.service ;;
      docker-registry | haproxy | patroni | postgresql | prometheus | redis-server | valkey-server)
        systemctl --quiet disable "$package.service"
        ;;
    esac
  done
}
