#include "monitor/drill_ground.h"

#include "ceph/fence.h"
#include "monitor/launch.h"
#include "monitor/records.h"
#include "monitor/service_disk.h"

namespace specreds {
namespace {

constexpr const char* kDrillSnapshot = "specreds-drill";
/// Ceph removes no image that has a watcher, and a dead host's watch lasts 30 s.
constexpr auto kCloneRemovalLimit = 45s;

}  // namespace

DrillRecord DrillRecord::decode(const std::string& text) try {
  const Json json = parse_versioned(text, records::kVersion, "the record of a drill");
  DrillRecord record{json.at("last")};
  if (const Json& place = json.at("leftovers"); !place.is_null())
    record.leftovers = {.host = place.at("host"), .address = place.at("address")};
  return record;
} catch (const Json::exception&) {
  fail(EBADMSG, "the record of a drill is damaged");
}

std::string DrillRecord::encode() const {
  return to_text(
      {{"version", records::kVersion},
       {"last", last},
       {"leftovers",
        leftovers ? Json{{"host", leftovers->host}, {"address", leftovers->address}} : Json()}});
}

DrillGround::DrillGround(const Config& config, const ServiceConfig& service,
                         Clock::duration patience)
    : config_(config),
      service_(service),
      cluster_(config.ceph.arguments, Cluster::kControlTimeout),
      store_(cluster_, config.ceph.group),
      lock_(store_, "drill/" + service.name, patience, "another drill of it is under way"),
      snapshots_(store_.rados(),
                 ServiceDisk(cluster_, store_.rados(), service)
                     .current_spec(records::read_placement(store_, service.name).disk_id),
                 ""),
      clone_(snapshots_.info().spec) {
  clone_.name = "specreds-drill-" + snapshots_.info().id;
  const Store::Entries stored = store_.read(Table::kDrills, service.name);
  if (stored.contains(service.name)) record_ = DrillRecord::decode(stored.at(service.name));
}

void DrillGround::save() {
  lock_.require_held();
  store_.write(Table::kDrills, {{service_.name, record_.encode()}});
}

void DrillGround::store_report(const Json& report) {
  record_.last = report;
  save();
}

std::unique_ptr<Superposition> DrillGround::prepare(const failover::Instance& place,
                                                    std::string snapshot,
                                                    const KeepWaiting& keep_waiting) {
  record_.leftovers = place;
  save();
  for (std::string obstacle; snapshot.empty(); std::this_thread::sleep_for(100ms)) {
    obstacle = snapshots_.try_to_create(kDrillSnapshot, Snapshots::Lock::kLeaveAlone);
    if (obstacle.empty()) snapshot = kDrillSnapshot;
    keep_waiting(obstacle);
  }
  const ImageInfo& disk = snapshots_.info();
  librados::IoCtx& pool = snapshots_.connection().pool();
  librbd::ImageOptions options;
  options.set(RBD_IMAGE_OPTION_CLONE_FORMAT, 2);  // The other needs a protected snapshot.
  options.set(RBD_IMAGE_OPTION_DATA_POOL, snapshots_.connection().data_pool(disk).get_pool_name());
  check(librbd::RBD().clone3(pool, disk.spec.name.c_str(), snapshot.c_str(), pool,
                             clone_.name.c_str(), options),
        "cannot clone {}@{}", disk.spec.str(), snapshot);
  return std::make_unique<Superposition>(cluster_, clone_, store_.rados());
}

/// The container is removed in the middle: after its disk is lost, so that it need not be flushed.
void DrillGround::remove_clone(const std::function<void()>& remove_container) {
  Connection connection(store_.rados(), clone_);
  if (find_id(connection).empty()) return remove_container();
  std::optional<Superposition> clone;
  try {
    clone.emplace(cluster_, clone_, store_.rados());
  } catch (const Error& error) {
    if (error.code() != ENOENT) throw;  // Its making or its removal was cut short.
  }
  if (const auto speculation = clone ? clone->state().speculation : std::nullopt)
    clone->collapse(speculation->generation.number, false);
  remove_container();
  if (clone) clone->clean_up();
  int result = 0;
  (void)wait_until(
      kCloneRemovalLimit,
      [&] {
        return (result = librbd::RBD().remove(connection.pool(), clone_.name.c_str())) != -EBUSY;
      },
      1s);
  if (result != -ENOENT) check(result, "cannot remove {}", clone_.str());
}

void DrillGround::clear(bool needs_host, const KeepWaiting& keep_waiting) {
  if (!record_.leftovers) return;
  lock_.require_held();
  std::exception_ptr host_failure;
  remove_clone([&] {
    try {
      engine_of(config_, *record_.leftovers)->remove(InstanceName::of_drill(service_.name), true);
    } catch (const Error& error) {
      if (error.code() != ENOENT) host_failure = std::current_exception();  // Or the host has left.
    }
  });
  for (;; std::this_thread::sleep_for(100ms)) {
    const std::string obstacle =
        snapshots_.try_to_remove(kDrillSnapshot, lock_for_snapshots(store_, service_.name));
    if (obstacle.empty()) break;
    if (!keep_waiting)
      fail(EAGAIN, "cannot remove the snapshot {} yet: {}", kDrillSnapshot, obstacle);
    keep_waiting(obstacle);
  }
  if (host_failure && needs_host) std::rethrow_exception(host_failure);
  record_.leftovers.reset();
  save();
}

void clear_drill(const Config& config, const ServiceConfig& service) {
  DrillGround(config, service, 0s).clear(true);
}

}  // namespace specreds
