# shellcheck shell=bash disable=SC2034,SC2154  # tools/sandbox shares variables with this
# The second site, and the delayed link to it. The control host, like a client, is near both.

one_way_delay_ms=25
site1_nodes=(monitor1 monitor2 host1 host2 host3 storage)
site2_nodes=(monitor3 monitor4 host4 host5 storage2)

has_two_sites() { [[ -e $state/ceph2.conf ]]; }

# Prints 1 or 2.
site_of() { if [[ " ${site2_nodes[*]} " == *" $1 "* ]]; then echo 2; else echo 1; fi; }

switch_of() { if [[ $(site_of "$1") == 1 ]]; then echo switch; else echo switch2; fi; }

ceph_conf_of_site() { if [[ $1 == 1 ]]; then echo "$state/ceph.conf"; else echo "$state/ceph2.conf"; fi; }

# Sets `hosts` and `monitors`.
list_nodes() {
  hosts=(host1 host2 host3) monitors=(monitor1 monitor2)
  if has_two_sites; then hosts+=(host4 host5) monitors+=(monitor3 monitor4); fi
}

start_link() {
  on control sysctl --quiet net.ipv4.conf.all.arp_ignore=1
  on control ip -batch - <<EOF
link add switch2 address 02:00:00:00:01:01 type bridge
address add $network.1.1/24 dev switch2
link set switch2 up
tuntap add wan1 mode tap
tuntap add wan2 mode tap
link set wan1 master switch txqueuelen 20000 up
link set wan2 master switch2 txqueuelen 20000 up
EOF
  # wirefilter splits its argument at the first colon, so one end is named in a file. A vde_switch
  # in between would drop a tenth of the packets under load.
  echo tap://wan1 >"$state/control/run/wan1"
  spawn control link sh -c "sleep infinity | wirefilter -v /run/wan1:tap://wan2 -d $one_way_delay_ms"
}

# site_fault VERB 1|2. A site that is cut off still works inside.
site_fault() {
  local verb=$1 site=$2
  local -n nodes=site${site}_nodes
  case $verb in
    cut | crash)
      on control ip link set "wan$site" nomaster
      on control nft "table inet cut$site {
        chain input { type filter hook input priority 0; iifname $(switch_of "${nodes[0]}") drop; }
        chain output { type filter hook output priority 0; oifname $(switch_of "${nodes[0]}") drop; }
      }"
      ;;&
    crash | restart) for_each stop_node "${nodes[@]}" ;;&
    heal | restart)
      on control ip link set "wan$site" master "$(switch_of "${nodes[0]}")"
      quietly on control nft delete table inet "cut$site" || true
      ;;&
    restart) for_each boot "${nodes[@]}" ;;
    freeze | thaw) for node in "${nodes[@]}"; do node_fault "$verb" "$node"; done ;;
  esac
}

link_fault() {
  case $1 in
    cut) on control ip link set wan1 nomaster ;;
    heal) on control ip link set wan1 master switch ;;
    *) usage_error "the link can only be cut and healed" ;;
  esac
}
