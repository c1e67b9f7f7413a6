#include "bench/fio.h"

namespace specreds::bench {
namespace {

constexpr auto kLongestRun = 1h;

}  // namespace

Fio::Fio(const Cluster& cluster) : user_(cluster.user()) {
  run({{"fio", "--version"}}, 30s);
  // fio takes none of Ceph's options, and those that this program was given may hold a key.
  std::string conf = "[global]\nrbd_cache = false\n";
  for (const char* name : {"mon_host", "mon_dns_srv_name", "keyring", "keyfile", "key",
                           "auth_client_required", "ms_client_mode", "ms_mon_client_mode"}) {
    if (const std::string value = cluster.setting(name); !value.empty()) {
      conf += fmt::format("{} = \"{}\"\n", name, value);
    }
  }
  environment_ = {{"CEPH_CONF", workspace_.write("ceph.conf", conf)},
                  {"CEPH_ARGS", "--name=" + user_}};
}

Json Fio::on_image(const ImageSpec& spec, Side side, Options options) const {
  options.insert(options.end(),
                 {"--ioengine=rbd", "--clientname=" + user_.substr(user_.find('.') + 1),
                  "--pool=" + spec.pool, "--rbdname=" + spec.name});
  Command command{std::move(options), environment_};
  if (side != Side::kStock) {
    command.environment["LD_PRELOAD"] = patched_library();
    command.environment["SPECREDS_ROLE"] = side == Side::kChild ? "child" : "parent";
  }
  return execute(std::move(command));
}

Json Fio::on_device(const std::string& device, Options options) const {
  options.insert(options.end(), {"--ioengine=libaio", "--direct=1", "--filename=" + device});
  return execute({std::move(options)});
}

Json Fio::execute(Command command) const {
  const std::string output = workspace_.path("output");
  // With threads, an interrupt kills the job too.
  command.arguments.insert(
      command.arguments.begin(),
      {"fio", "--output-format=json", "--output=" + output, "--name=bench", "--thread"});
  run(command, kLongestRun, check_interrupt);
  const std::string text = read_file(output);  // Warnings come before the JSON.
  Json job = parse_json(text.substr(std::min(text.find('{'), text.size())), "fio's output")
                 .at("jobs")
                 .at(0);
  check(-job.at("error").get<int>(), "fio's I/O failed");
  return job;
}

}  // namespace specreds::bench
