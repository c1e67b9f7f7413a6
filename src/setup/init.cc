#include "setup/init.h"

#include <fmt/format.h>

#include "base/error.h"
#include "base/text.h"
#include "config/config.h"
#include "hosts/driver_protocol.h"
#include "net/base64.h"
#include "net/certificates.h"
#include "setup/haproxy_file.h"
#include "setup/toml_text.h"

namespace specreds {
namespace {

namespace fs = std::filesystem;

constexpr std::uint16_t kRuntimeSocketPort = 9999;

std::string first_configuration(const InitOptions& options) {
  Json document{
      {"ceph", {{"user", options.user}, {"pool", options.pool}}},
      {"docker_tls",
       {{"ca", "tls/ca.pem"}, {"certificate", "tls/client.pem"}, {"key", "tls/client.key"}}}};
  if (options.haproxies.empty())
    fail(EINVAL, "give --haproxy the IP address of the machine that runs HAProxy");
  for (const std::string& given : options.haproxies) {
    const std::string socket =
        is_ipv4_address(given) ? SocketAddress{given, kRuntimeSocketPort}.str() : given;
    if (!is_ipv4_address(socket.substr(0, socket.find(':'))))
      fail(EINVAL, "--haproxy needs IP or IP:PORT, and not '{}'", one_line(given));
    document["haproxy"]["sockets"].push_back(SocketAddress::parse(socket).str());
  }
  if (options.hosts.size() < 2)
    fail(EINVAL, "a failover needs two hosts or more; give --host NAME=ADDRESS for each");
  std::set<std::string> names;
  for (const std::string& given : options.hosts) {
    const auto equals = given.find('=');
    const std::string name = given.substr(0, equals);
    const std::string address = given.substr(equals + 1);
    if (!is_plain_name(name, 63) || (!is_ipv4_address(address) && !is_dns_name(address)))
      fail(EINVAL, "--host needs NAME=ADDRESS, with an IPv4 address or a DNS name, and not '{}'",
           one_line(given));
    if (!names.insert(name).second) fail(EINVAL, "--host {} is given twice", name);
    document["host"].push_back({{"name", name},
                                {"address", address},
                                {"docker", fmt::format("tcp://{}:{}", address, kEntrancePort)}});
  }
  return "# Paths are relative to this file. Each service is a [[service]] at its end.\n" +
         toml_text(document);
}

/// It holds every file as Base64, so that the shell reads none of their text.
std::string host_script(const std::string& host, const std::string& authority,
                        const Identity& identity, const std::string& user) {
  std::string script = fmt::format(R"(#!/bin/sh
# Makes {} a host of SpecREDS. It restarts nothing, and may be run again. It holds secrets.
set -eu
command -v specreds >/dev/null || {{ echo 'install the package specreds first' >&2; exit 1; }}
put() {{
  mkdir -p "${{2%/*}}"
  echo "$3" | base64 -d | install -m "$1" /dev/stdin "$2~"
  sync "$2~"
  mv "$2~" "$2"
}}
)",
                                   host);
  auto put = [&](const char* mode, const std::string& path, const std::string& content) {
    script += fmt::format("put {} {} {}\n", mode, path, to_base64(content));
  };
  put("644", fs::path(kEntranceDirectory) / "ca.pem", authority);
  put("600", fs::path(kEntranceDirectory) / "host.pem", identity.certificate + identity.key);
  for (const std::string& path : {std::string("/etc/ceph/ceph.conf"),
                                  fmt::format("/etc/ceph/ceph.client.{}.keyring", user)}) {
    if (fs::exists(path)) {
      script += fmt::format("[ -e {} ] || ", path);
      put(path.ends_with(".conf") ? "644" : "600", path, read_file(path));
    } else {
      script += fmt::format("[ -e {0} ] || echo 'this host still needs {0}' >&2\n", path);
    }
  }
  if (user != "specreds")
    script += fmt::format(
        "grep -qs '^CEPH_ARGS=' /etc/default/specreds || echo 'CEPH_ARGS=\"--id {}\"' "
        ">>/etc/default/specreds\n",
        user);
  // The driver takes a moment to find its certificate, and the next command may need it at once.
  return script + fmt::format(R"(systemctl enable --now specreds-volume-driver
for _ in $(seq 300); do
  ! grep -q ':{0:04X} 00000000:0000 0A' /proc/net/tcp || exit 0
  sleep 0.1
done
echo 'nothing listens on port {0}; see: journalctl -u specreds-volume-driver' >&2
exit 1
)",
                              kEntrancePort);
}

std::string ceph_user_of(const Config& config) {
  for (const std::string& argument : config.ceph.arguments) {
    for (const std::string_view option : {"--id=", "--name=client."}) {
      if (argument.starts_with(option)) return argument.substr(option.size());
    }
  }
  return "specreds";
}

struct Output {
  fs::path path;
  std::string content;
  std::string destination;
  bool is_secret = false;
};

/// A renewal keeps each key that it finds. So old and new certificates work together, and each
/// machine can get its own at any time.
std::vector<Output> certificates_for(const Config& config, const fs::path& directory,
                                     const InitOptions& options) {
  using Use = CertificateRequest::Use;
  const std::chrono::days lifetime(options.days);
  const fs::path authority_key = directory / "authority/ca.key";
  if (options.renew && !fs::exists(authority_key))
    fail(ENOENT, "a renewal needs {}, which specreds init made; put it back there",
         authority_key.c_str());
  Identity authority{.key = options.renew ? read_file(authority_key) : make_key()};
  if (options.renew && !key_matches({read_file(config.tls.ca), authority.key}))
    fail(EINVAL, "{} is not the key of {}", authority_key.c_str(), config.tls.ca);
  authority.certificate = make_certificate({Use::kAuthority, "SpecREDS authority", "", lifetime},
                                           authority.key, authority);
  const std::string client_key = options.renew ? read_file(config.tls.key) : make_key();
  std::vector<Output> outputs{
      {authority_key, authority.key,
       "a safe place; only --renew needs it, and it gives root on every host", true},
      {config.tls.key, client_key, "every monitor", true},
      {config.tls.ca, authority.certificate, "every monitor"},
      {config.tls.certificate,
       make_certificate({Use::kClient, "SpecREDS monitor", "", lifetime}, client_key, authority),
       "every monitor"}};
  for (const HostConfig& host : config.hosts) {
    if (host.docker.port != kEntrancePort) continue;
    Identity identity{.key = make_key()};
    identity.certificate = make_certificate(
        {Use::kServer, host.name, host.docker.address, lifetime}, identity.key, authority);
    const fs::path script = directory / "hosts" / (host.name + ".sh");
    outputs.push_back(
        {script, host_script(host.name, authority.certificate, identity, ceph_user_of(config)),
         fmt::format("that host: ssh root@{} sh <{}", host.docker.address, script.c_str()), true});
  }
  return outputs;
}

void write_output(const Output& output) {
  if (fs::create_directories(output.path.parent_path()))
    fs::permissions(output.path.parent_path(), fs::perms::owner_all);
  replace_file(output.path, output.content);
  if (!output.is_secret)
    fs::permissions(output.path, fs::perms::group_read | fs::perms::others_read,
                    fs::perm_options::add);
}

}  // namespace

void run_init(const InitOptions& options) {
  const fs::path path = fs::absolute(options.config).lexically_normal();
  const fs::path directory = path.parent_path();
  if (!options.renew && fs::exists(path)) {
    fail(EEXIST,
         "{} exists, and is left alone; for new certificates or a new host, run: specreds init "
         "--renew",
         path.c_str());
  }
  const std::string text =
      options.renew ? read_file(path, kMaxConfigBytes) : first_configuration(options);
  const Config config = parse_config(text, path, Secrets::kSkip);
  if (config.tls.ca.empty()) fail(EINVAL, "{} has no [docker_tls] to renew", path.c_str());
  std::vector<Output> outputs = certificates_for(config, directory, options);
  if (!options.renew) {
    for (const SocketAddress& socket : config.haproxies) {
      outputs.push_back(
          {directory / (config.haproxies.size() == 1 ? "haproxy.cfg"
                                                     : "haproxy-" + socket.address + ".cfg"),
           haproxy_file(config, socket.str()),
           fmt::format(
               "/etc/haproxy/haproxy.cfg on {}; `specreds haproxy` prints it with the services",
               socket.address)});
    }
    outputs.push_back({path, text, "every monitor"});
    for (const Output& output : outputs) {
      if (fs::exists(output.path))
        fail(EEXIST, "{} exists, and is left alone; move it away first", output.path.c_str());
    }
  }
  fs::create_directories(directory);
  Json report = Json::array();
  for (const Output& output : outputs) {
    write_output(output);
    report.push_back({{"path", output.path.native()}, {"goes_to", output.destination}});
    if (!options.json) fmt::print("{}\n    goes to {}\n", output.path.c_str(), output.destination);
  }
  if (options.json) return fmt::print("{}\n", to_text({{"files", report}}));
  fmt::print("Then run: specreds doctor\n");
}

}  // namespace specreds
