#include "monitor/executor.h"

#include <fmt/format.h>

#include "hosts/outside.h"
#include "monitor/launch.h"
#include "monitor/prober.h"
#include "monitor/records.h"

namespace specreds {
namespace {

using failover::Verb;

constexpr std::size_t kMaxMessageBytes = 1000;

}  // namespace

Executor::Executor(Authority authority, std::shared_ptr<const Config> config,
                   const ServiceConfig& service, std::shared_ptr<Ec2> ec2)
    : authority_(std::move(authority)),
      config_(std::move(config)),
      service_(service),
      disk_(authority_.cluster, authority_.store->rados(), service),
      route_(make_route(service.route, std::move(ec2),
                        [lease = authority_.lease] { lease->check(); })) {}

failover::Policy Executor::policy() const {
  failover::Policy policy = service_.policy;
  policy.route_interval = route_->recheck_interval();
  return policy;
}

Endpoint Executor::endpoint_of(const failover::Instance& instance, const Target& target) const {
  return {service_.name, instance.host,   instance.address,
          instance.port, instance.serial, target.ec2_instance};
}

void Executor::probe(const Scope& scope, const failover::Action& action, const Target& target,
                     std::function<void(const failover::Result&)> done) {
  const auto self = shared_from_this();
  ProbeRequest request{
      {self, &service_.probe}, endpoint_of(action.instance, target), target.docker};
  request.endpoint.port = action.instance.port_to_probe();
  start_probe(scope, std::move(request), [self, action, done = std::move(done)](Verdict verdict) {
    const bool is_ready = verdict.finding == Finding::kReady;
    if (is_ready && !verdict.words.empty())
      verdict.words.insert(0, "it is up, but refuses the probe: ");
    done({.action = action,
          .ok = is_ready,
          .message = self->service_.mask.apply(verdict.words, kMaxMessageBytes),
          .finding = verdict.finding});
  });
}

failover::Result Executor::perform(const failover::Action& action, const Target& target) {
  failover::Result result{action};
  const Endpoint endpoint = endpoint_of(action.instance, target);
  try {
    const bool only_looks = action.verb == Verb::kConsult || action.verb == Verb::kTestCeph ||
                            action.verb == Verb::kExamine;
    if (!only_looks) authority_.lease->check();
    result.ok = true;
    switch (action.verb) {
      case Verb::kConsult:
        result.opinion.clients = route_->observe(endpoint);
        result.opinion.reaches_ceph =
            result.opinion.clients > Clients::kCutOff && disk_.parent_answers(action.disk_id);
        break;
      case Verb::kTestCeph:
        disk_.require_writes(action.disk_id);
        break;
      case Verb::kSave:
        authority_.store->write(
            Table::kServices,
            {{service_.name, records::encode({service_.disk.str(), *action.placement})}});
        break;
      case Verb::kDetain:
        route_->detain();
        break;
      case Verb::kCut:
      case Verb::kRoute:
        result.message =
            action.verb == Verb::kCut ? route_->cut(endpoint) : route_->point(endpoint);
        result.route = route_->news();
        break;
      case Verb::kStart:
      case Verb::kConfirm:
      case Verb::kStop:
      case Verb::kRemove:
      case Verb::kRelease:
      case Verb::kExamine:
        use_host(result, target);
        break;
      default:
        disk_.perform(result);
    }
  } catch (const std::exception& error) {
    const bool routing = action.verb == Verb::kCut || action.verb == Verb::kRoute;
    result.ok = false;
    result.message = error.what();
    if (routing) result.message.insert(0, "cannot route clients: ");
    if (action.verb == Verb::kRelease)
      result.message.insert(0, "clients wait until what the primary has written is stored: ");
  }
  result.message = service_.mask.apply(result.message, kMaxMessageBytes);
  return result;
}

void Executor::start(const failover::Action& action, Docker& docker) {
  // A kernel should not mount what a live primary is changing. A dead one takes a second to tell.
  const auto primary_lives = std::make_shared<std::atomic<bool>>();
  if (action.is_guess) {
    Runtime::instance().offload([self = shared_from_this(), id = action.disk_id, primary_lives] {
      try {
        *primary_lives = self->disk_.parent_answers(id);
      } catch (const Error&) {  // Then the guess cannot read either.
      }
    });
  } else if (action.instance.generation == 0) {
    disk_.require_whole(action.disk_id);
  }
  const Launch launch =
      plan_launch(*config_, service_, action.instance, disk_.current_spec(action.disk_id), docker,
                  action.image, action.is_guess);
  docker.start({service_.name, action.instance.serial}, launch.container, launch.volume_options,
               [&] {
                 if (*primary_lives) fail(EBUSY, "the primary still reaches Ceph");
               });
}

void Executor::use_host(failover::Result& result, const Target& target) {
  const failover::Action& action = result.action;
  if (!target.docker) fail(ENOENT, "the host {} is not in the pool", action.instance.host);
  Docker& docker = *target.docker;
  const InstanceName name{service_.name, action.instance.serial};
  if (action.verb == Verb::kStop) {
    docker.stop(name, service_.container.stop_timeout);
    try {
      result.ending = docker.read_ending(name.str());
    } catch (const Error&) {  // It has stopped all the same.
    }
  }
  if (action.verb == Verb::kRelease)
    action.instance.generation == 0 ? docker.sync(name) : docker.release(name);
  if (action.verb == Verb::kRemove && action.never_served) docker.remove(name, true);
  if (action.verb == Verb::kRemove && !action.never_served)
    remove_and_keep_files(docker, name, service_.container.scratch);
  if (action.verb == Verb::kStart) start(action, docker);
  if (action.verb == Verb::kConfirm) docker.confirm(name, action.instance.generation);
  if (action.verb == Verb::kExamine) {
    if (!action.image) {
      result.examination.image =
          docker.find_image(docker.get("/containers/" + name.str() + "/json").value("Image", ""));
    }
    const Outside outside =
        look_outside(docker, name.str(), service_.container.scratch).value_or(Outside());
    result.examination.is_data = outside.is_data();
    for (const std::string& path : outside.all())
      result.examination.outside.push_back(service_.mask.apply(path, kMaxMessageBytes));
  }
}

}  // namespace specreds
