# shellcheck shell=bash disable=SC2154  # tools/sandbox sets the shared variables
# Stock Ceph on a storage node: one monitor and BlueStore OSDs on sparse files, with cephx. The first
# site has three OSDs and three replicas. The second has one, to spare the machine.

osds_of() { if [[ $1 == storage ]]; then echo 0 1 2; else echo 0; fi; }

# The root whose Ceph the storage nodes run. It may be that of another Debian release.
ceph_root() { readlink "$state/ceph-root"; }

stock_setting() { chroot "$(ceph_root)" ceph-conf -c /dev/null --show-config-value "$1"; }

start_storage_node() {
  start_node "$1"
  [[ $(ceph_root) != / ]] || return 0
  on "$1" mount --bind "$(ceph_root)/etc/ld.so.cache" /etc/ld.so.cache
  on "$1" mount --bind "$(ceph_root)/usr" /usr
}

# write_ceph_config NODE
write_ceph_config() {
  local dir=$state/$1 address conf stock_classes stock_directory
  address=$(address_of "$1") conf=$(ceph_conf_of_site "$(site_of "$1")")
  mkdir -p "$dir/classes"
  stock_directory=$(stock_setting osd_class_dir)
  [[ $stock_directory == /* ]] || stock_directory=/usr/$stock_directory # As in Debian 13.
  ln -s "$(ceph_root)$stock_directory"/libcls_*.so "$dir/classes"
  rm -f "$dir/classes/libcls_specreds.so"
  cat >"$conf" <<EOF
[global]
fsid = $(</proc/sys/kernel/random/uuid)
mon host = v2:$address:3300
public network = ${address%.*}.0/24
ms bind msgr1 = false
keyring = $state/keyring
run dir = /run
crash dir = $dir/crash
log to file = false
osd crush chooseleaf type = 0
osd pool default size = $(osds_of "$1" | wc -w)
osd pool default pg autoscale mode = off

[client]
admin socket =

[mon]
mon data = $dir/mon
mon cluster log to file = false
mon allow pool delete = true
mon data avail crit = 1
paxos propose interval = ${SPECREDS_SANDBOX_PAXOS_SECONDS:-1}
auth allow insecure global id reclaim = false
log to file = true
log file = $dir/mon.log

[osd]
osd data = $dir/osd\$id
log to file = true
log file = $dir/osd\$id.log
bluestore block size = 30G
osd memory target = 1G
osd class dir = $dir/classes
EOF
  [[ -z $no_class ]] || return 0
  cp "$class_library" "$dir/classes"
  stock_classes=$(stock_setting osd_class_load_list)
  cat >>"$conf" <<EOF
osd class load list = $stock_classes specreds
osd class default list = $stock_classes specreds
EOF
}

# add_key NAME ARGUMENTS...
add_key() { quietly ceph-authtool "$state/keyring" --gen-key --name "$@"; }

write_keyring() {
  local id
  quietly ceph-authtool --create-keyring "$state/keyring"
  add_key mon. --cap mon 'allow *'
  add_key client.admin --cap mon 'allow *' --cap osd 'allow *' --cap mgr 'allow *'
  # The caps of docs/install.md. The hosts and the monitors have no others.
  add_key client.specreds --cap mon 'profile rbd, allow command "osd blocklist" with blocklistop=rm' \
    --cap osd 'profile rbd pool=rbd'
  # It may not call our class, so it is a client of the other kind where the OSDs have that.
  add_key client.no-class --cap mon 'profile rbd' --cap osd 'allow rw, allow class rbd, allow class lock'
  for id in $(osds_of storage); do
    add_key "osd.$id" --cap mon 'allow profile osd' --cap osd 'allow *' --cap mgr 'allow profile osd'
  done
}

# start_ceph_daemon NODE TYPE.ID
start_ceph_daemon() { spawn "$1" daemons "ceph-${2%.*}" --foreground --id "${2#*.}"; }

create_osd() {
  local uuid
  uuid=$(</proc/sys/kernel/random/uuid)
  mkdir "$state/$storage/osd$1"
  on "$storage" timeout 60 ceph osd new "$uuid" "$1"
  on "$storage" ceph-osd --id "$1" --mkfs --osd-uuid "$uuid" --no-mon-config
  start_ceph_daemon "$storage" "osd.$1"
}

start_ceph() {
  local storage=$1 osds
  read -ra osds < <(osds_of "$storage")
  start_storage_node "$storage"
  {
    on "$storage" ceph-mon --id a --mkfs --keyring "$state/keyring"
    cp "$state/keyring" "$state/$storage/mon/keyring"
    start_ceph_daemon "$storage" mon.a
    for_each create_osd "${osds[@]}"
    on "$storage" timeout 60 ceph osd pool create rbd 16
    on "$storage" timeout 120 /usr/bin/rbd pool init rbd # Ours may be of another release.
  } >>"$state/$storage/setup.log" 2>&1
}
