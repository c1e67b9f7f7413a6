#include "cli/rbd_commands.h"

#include <unistd.h>

#include <filesystem>

#include "base/error.h"
#include "base/json.h"
#include "base/output.h"
#include "device/mapping.h"
#include "disk/superposition.h"

namespace specreds::cli {
namespace {

/// As in the stock command, the spec wins over the options.
ImageSpec image_of(const RbdArguments& arguments, const Cluster& cluster) {
  if (arguments.spec.empty() && arguments.image.empty())
    fail(EINVAL, "image name was not specified");
  ImageSpec spec = ImageSpec::parse(arguments.spec.empty() ? arguments.image : arguments.spec);
  if (spec.pool.empty()) spec.pool = arguments.pool;
  if (spec.rados_namespace.empty()) spec.rados_namespace = arguments.rados_namespace;
  return cluster.complete(spec);
}

void print(const RbdArguments& arguments, const std::string& plain, const Json& json) {
  if (arguments.format == "json")
    return fmt::print("{}\n", to_text(json, arguments.pretty_format ? 4 : -1));
  fmt::print("{}", plain);
}

[[noreturn]] void fail_no_child(const std::string& image, const cls::Record& record) {
  if (record.last_generation == 0)
    fail(ENOENT, "{0} has no child; make one with: rbd super {0}", image);
  fail(ENOENT, "{} has no child; the last one was {}", image,
       record.last_generation == record.last_promoted ? "promoted" : "discarded");
}

void finish_fold(const RbdArguments& arguments, Superposition& disk, std::uint64_t generation) {
  ProgressBar bar("Folding", !arguments.no_progress);
  bar.update(0, 1);
  disk.finish_fold(
      generation, Cluster(arguments.ceph, Cluster::kNoTimeout),
      [&](const auto& progress) { bar.update(progress.objects_done, progress.objects_total); });
  bar.finish();
}

}  // namespace

int rbd_super(const RbdArguments& arguments) {
  const Cluster cluster(arguments.ceph, Cluster::kControlTimeout);
  const ImageSpec image = image_of(arguments, cluster);
  if (!arguments.no_map && geteuid() != 0)
    fail(EPERM, "mapping the child needs root; or pass --no-map");
  Superposition disk(cluster, image);
  const std::uint64_t generation = disk.super(arguments.is_final);
  Json result{{"image", image.str()}, {"generation", generation}, {"device", nullptr}};
  std::string plain;
  if (!arguments.no_map) {
    try {
      result["device"] = map_disk({arguments.ceph, image, Role::kChild, generation}).device;
      plain = result["device"].get<std::string>() + "\n";
    } catch (const std::exception&) {
      disk.collapse(generation, false);
      disk.clean_up();
      throw;
    }
  }
  print(arguments, plain, result);
  return 0;
}

int rbd_collapse(const RbdArguments& arguments) {
  const Cluster cluster(arguments.ceph, Cluster::kControlTimeout);
  Superposition disk(cluster, image_of(arguments, cluster));
  const std::string image = disk.info().spec.str();
  const cls::Record record = disk.state();
  const auto& speculation = record.speculation;
  auto report = [&](const std::string& plain, std::uint64_t generation, const char* state) {
    print(arguments, plain, {{"image", image}, {"generation", generation}, {"state", state}});
  };
  if (!arguments.promote && !arguments.abort) {
    if (!speculation) fail_no_child(image, record);
    const char* state = speculation->dirty ? "dirty" : "clean";
    report(fmt::format("{}\n", state), speculation->generation.number, state);
    return 0;
  }

  // With no child, there may be the rest of an interrupted collapse to do.
  const std::uint64_t generation = record.last_generation;
  const bool unfinished = generation == record.last_promoted
                              ? arguments.promote && !record.unfolded.empty()
                              : !record.discarded.empty();
  if (!speculation && !unfinished) fail_no_child(image, record);
  if (disk.collapse(generation, arguments.promote) == Outcome::kPromoted) {
    if (arguments.abort)
      fail(EALREADY, "too late to abort: the child of {} has been promoted", image);
    finish_fold(arguments, disk, generation);
    disk.clean_up();
    report("", generation, "promoted");
    return 0;
  }
  disk.clean_up();
  report("", generation, "discarded");
  if (arguments.promote)
    fail(EBUSY, "the parent of {} is dirty, so the child was discarded", image);
  return 0;
}

int rbd_map(const RbdArguments& arguments) {
  const ImageSpec image = image_of(arguments, Cluster(arguments.ceph, Cluster::kNoTimeout));
  const Role role = arguments.map_options == "child" ? Role::kChild : Role::kParent;
  const std::string device = map_disk({arguments.ceph, image, role}).device;
  print(arguments, device + "\n", {{"image", image.str()}, {"device", device}});
  return 0;
}

std::optional<int> rbd_unmap(const RbdArguments& arguments) {
  std::vector<Mapping> chosen = geteuid() == 0 ? list_mappings() : std::vector<Mapping>();
  if (chosen.empty() || arguments.spec.find('@') != std::string::npos) return std::nullopt;
  if (arguments.spec.starts_with('/')) {
    const auto device = std::filesystem::weakly_canonical(arguments.spec);
    std::erase_if(chosen, [&](const Mapping& mapping) { return mapping.device != device; });
  } else {
    const ImageSpec image = image_of(arguments, Cluster(arguments.ceph, Cluster::kNoTimeout));
    std::erase_if(chosen, [&](const Mapping& mapping) { return mapping.image != image; });
  }
  if (chosen.empty()) return std::nullopt;
  for (const Mapping& mapping : chosen) unmap_disk(mapping);
  return 0;
}

int rbd_list_mapped(const RbdArguments& arguments) {
  std::vector<std::vector<std::string>> rows{{"pool", "namespace", "image", "role", "device"}};
  Json list = Json::array();
  for (const Mapping& mapping : list_mappings()) {
    const ImageSpec& image = mapping.image;
    rows.push_back({image.pool, image.rados_namespace, image.name, mapping.phase, mapping.device});
    list.push_back({{"pool", image.pool},
                    {"namespace", image.rados_namespace},
                    {"name", image.name},
                    {"role", mapping.phase},
                    {"device", mapping.device}});
  }
  print(arguments, list.empty() ? "" : table(rows), list);
  return 0;
}

}  // namespace specreds::cli
