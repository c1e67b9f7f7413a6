# shellcheck shell=bash disable=SC2154  # tools/sandbox sets the shared variables
# HAProxy, the monitors, and the service that they look after. Each monitor has a node of its own
# beside the control host, so that it can be crashed, frozen and cut off like any other.

service_port() { sed -n 's/^port = //p' "$project/examples/$service.toml"; }

write_config() {
  local host
  cat <<EOF
[ceph]
conf = "ceph.conf"
user = "specreds"

[docker_tls]
ca = "tls/ca.pem"
certificate = "tls/client.pem"
key = "tls/client.key"
EOF
  if has_two_sites; then printf '\n[second_site]\nconf = "ceph2.conf"\nuser = "specreds"\n'; fi
  for host in "${hosts[@]}"; do
    printf '\n[[host]]\nname = "%s"\naddress = "%s"\n' "$host" "$(address_of "$host")"
    [[ $(site_of "$host") == 1 ]] || echo 'site = "second"'
  done
  [[ $service != none ]] || return 0
  echo
  local set_mode="/^\[\[service\]\]/a commit = \"$commit\""
  [[ $commit != local ]] || set_mode=
  sed "$set_mode" "$project/examples/$service.toml"
  cat <<EOF

[service.route]
kind = "haproxy"
sockets = ["$(address_of control):9999"]
backend = "$service"
EOF
}

write_haproxy_config() {
  # Without a limit, HAProxy sizes its tables for as many files as this machine allows.
  printf 'global\n  maxconn 1000\n\n'
  # The rest is the manual's sample, so that every test runs on what users are told to paste.
  # shellcheck disable=SC2016  # these are Markdown's fences
  sed -n '/^```haproxy$/,/^```$/ { /^```/!p }' "$project/docs/routes.md" |
    sed "s/192.0.2.2:9999/$(address_of control):9999/; s/^listen db$/listen $service/
      s/bind :5432/bind :$(service_port)/"
}

write_client_variables() {
  local address password
  address=$(address_of control) password=$(<"$state/password")
  case $service in
    postgres*) printf '%s\n' "PGHOST=$address" PGPORT=5432 PG{USER,DATABASE}=postgres "PGPASSWORD=$password" ;;
    mariadb*) printf '%s\n' "MYSQL_HOST=$address" MYSQL_TCP_PORT=3306 "MYSQL_PWD=$password" ;;
    redis) printf '%s\n' "REDIS_HOST=$address" "REDISCLI_AUTH=$password" ;;
    sqlite) echo "SQLITE_URL=http://$address:8080" ;;
  esac
}

start_monitor() {
  start_node "$1"
  local options=(--name "$1")
  [[ $(site_of "$1") == 1 ]] || options+=(--site second)
  spawn "$1" monitor specreds monitor "${options[@]}"
}

# What can be done before Ceph is up.
prepare_service() {
  openssl rand -hex 16 >"$state/password"
  write_config >"$SPECREDS_CONFIG"
  write_client_variables >"$state/client.env"
  [[ $service != none ]] || return 0
  write_haproxy_config >"$state/haproxy.cfg"
  spawn control haproxy haproxy -f "$state/haproxy.cfg" -db
  install_image "${service%-*}"
  # Benchmarks, and the tests of the commit modes, add services of their own.
  [[ $commit == local && -z ${SPECREDS_SANDBOX_WITH_SQLITE:-} || $service == sqlite ]] || install_image sqlite
}

is_serving() {
  on control specreds status --json 2>/dev/null |
    quietly jq -e '.leader != null and all(.sites[]?; .leader != null) and all(.services[];
      .state == "healthy" and (.commit == "local" or .problems == [] and (.commit ==
      "local-pipelined" or .replication != null)))'
}

start_service() {
  [[ $service == none ]] || on control rbd create --size "${SPECREDS_SANDBOX_DISK_SIZE:-4G}" "$service"
  for_each start_monitor "${monitors[@]}"
  wait_until 120 "the service to start" is_serving
}
