#include "ceph/image.h"

#include <algorithm>
#include <map>

#include "base/error.h"
#include "ceph/connection.h"
#include "ceph/rbd_class.h"

namespace specreds {
namespace {

using ceph::bufferlist;
using rbd_class::arguments;
using rbd_class::call;
using rbd_class::kHead;
using rbd_class::unpack;

constexpr std::string_view kSettingPrefix = "conf_";
constexpr std::uint64_t kSettingsInAPage = 256;

std::string id_of(Connection& connection) {
  const ImageSpec& spec = connection.spec();
  bufferlist reply;
  const int result = call(connection.pool(), "rbd_id." + spec.name, "get_id", {}, reply);
  if (result == -ENOENT && connection.pool().stat(spec.name + ".rbd", nullptr, nullptr) == 0) {
    fail(EOPNOTSUPP, "{} is a format 1 image; copy it to format 2", spec.str());
  }
  check(result, "cannot open image {}", spec.str());
  std::string id;
  unpack(reply, id);
  return id;
}

struct Setting {
  std::string name;
  std::string value;
  static void fields(auto& self, auto& visit) { visit(self.name, self.value); }
};

/// What `rbd config image set` or `rbd config pool set` has stored in the object.
std::vector<Setting> settings_in(librados::IoCtx& pool, const std::string& object) {
  std::vector<Setting> settings;
  for (std::string after(kSettingPrefix);;) {
    bufferlist reply;
    const int result =
        call(pool, object, "metadata_list", arguments(after, kSettingsInAPage), reply);
    if (result == -ENOENT) return settings;
    check(result, "cannot read the settings in {}", object);
    std::vector<Setting> page;
    unpack(reply, page);
    for (Setting& setting : page) {
      if (!setting.name.starts_with(kSettingPrefix)) return settings;
      after = setting.name;
      setting.name.erase(0, kSettingPrefix.size());
      std::replace_if(
          setting.name.begin(), setting.name.end(), [](char c) { return c == '-' || c == ' '; },
          '_');
      settings.push_back(std::move(setting));
    }
    if (page.size() < kSettingsInAPage) return settings;
  }
}

void require_safe_settings(Connection& connection, const ImageInfo& info) {
  librados::IoCtx whole_pool;
  whole_pool.dup(connection.pool());
  whole_pool.set_namespace("");
  const auto own = settings_in(connection.pool(), info.header_object());
  const auto of_pool = settings_in(whole_pool, "rbd_info");
  for (const auto& [name, safe] : kRequiredSettings) {
    bool overridden = false;
    for (const auto* settings : {&own, &of_pool}) {
      if (overridden) break;
      for (const Setting& setting : *settings) {
        if (setting.name != name) continue;
        overridden = true;
        if (strcasecmp(setting.value.c_str(), safe) == 0) continue;
        if (setting.value == "0" && std::string_view(safe) == "false") continue;
        fail(EOPNOTSUPP,
             "{0} has {1}={2} in its {3} configuration, which is not safe with SpecREDS; run: rbd "
             "config image set {0} {1} {4}",
             info.spec.str(), name, setting.value, settings == &own ? "own" : "pool's", safe);
      }
    }
  }
}

}  // namespace

bool ImageInfo::has_exclusive_lock() const {
  return (features & RBD_FEATURE_EXCLUSIVE_LOCK) != 0;
}

bool ImageInfo::has_object_map() const {
  return (features & RBD_FEATURE_OBJECT_MAP) != 0;
}

std::string find_id(Connection& connection) {
  try {
    return id_of(connection);
  } catch (const Error& error) {
    if (error.code() == ENOENT) return "";
    throw;
  }
}

std::string find_name(Connection& connection, const std::string& id) {
  bufferlist reply;
  const int result = call(connection.pool(), "rbd_directory", "dir_get_name", arguments(id), reply);
  if (result == -ENOENT) return "";
  check(result, "cannot read the names of the images in pool {}", connection.spec().pool);
  std::string name;
  unpack(reply, name);
  return name;
}

ImageInfo describe(Connection& connection, const std::string& id) {
  ImageInfo info{.spec = connection.spec(), .id = id.empty() ? id_of(connection) : id};
  librados::ObjectReadOperation operation;
  std::map<std::string, bufferlist> replies;
  auto ask = [&](const char* method, bufferlist input) {
    operation.exec("rbd", method, input, &replies[method], nullptr);
  };
  ask("get_size", arguments(kHead));
  ask("get_features", arguments(kHead, true));
  ask("get_object_prefix", {});
  ask("get_data_pool", {});
  check(connection.pool().operate(info.header_object(), &operation, nullptr),
        "cannot open image {}", info.spec.str());

  std::uint8_t order = 0;
  std::uint64_t data_pool = 0;
  unpack(replies["get_size"], order, info.size_bytes);
  unpack(replies["get_features"], info.features);
  unpack(replies["get_object_prefix"], info.data_prefix);
  unpack(replies["get_data_pool"], data_pool);
  if (order < 12 || order > 25) fail(EBADMSG, "the header of {} is damaged", info.spec.str());
  info.data_pool_id = static_cast<std::int64_t>(data_pool);
  if (info.data_pool_id < 0) info.data_pool_id = connection.pool().get_id();
  info.geometry = {1U << order, 1U << order};
  if ((info.features & RBD_FEATURE_STRIPINGV2) == 0) return info;

  bufferlist reply;
  check(call(connection.pool(), info.header_object(), "get_stripe_unit_count", {}, reply),
        "cannot read the striping of {}", info.spec.str());
  std::uint64_t unit = 0;
  std::uint64_t count = 0;
  unpack(reply, unit, count);
  // With one object to a stripe, the unit makes no difference to the layout.
  if (unit != 0 && count > 1)
    info.geometry = {1U << order, static_cast<std::uint32_t>(unit), count};
  return info;
}

std::string header_summary(Connection& connection, const ImageInfo& info) {
  std::map<std::string, bufferlist> values;
  check(connection.pool().omap_get_vals_by_keys(
            info.header_object(), {"size", "features", "flags", "parent", "snap_seq"}, &values),
        "cannot open image {}", info.spec.str());
  bufferlist summary;
  for (const auto& [key, value] : values) summary.append(arguments(key, value.to_str()));
  return summary.to_str();
}

void require_supported(Connection& connection, const ImageInfo& info) {
  auto refuse = [&](const char* what, const char* remedy) {
    fail(EOPNOTSUPP, "{} uses {}, which SpecREDS does not support; run: {}", info.spec.str(), what,
         fmt::format(fmt::runtime(remedy), info.spec.str()));
  };
  bufferlist reply;
  const int mirrored =
      call(connection.pool(), "rbd_mirroring", "mirror_image_get", arguments(info.id), reply);
  if (mirrored != -ENOENT) {
    check(mirrored, "cannot tell whether {} is mirrored", info.spec.str());
    refuse("mirroring", "rbd mirror image disable {}");
  }
  if ((info.features & RBD_FEATURE_JOURNALING) != 0) {
    refuse("journaling", "rbd feature disable {} journaling");
  }
  if ((info.features & RBD_FEATURE_MIGRATING) != 0) {
    refuse("live migration", "rbd migration execute {0} && rbd migration commit {0}");
  }
  if ((info.features & RBD_FEATURE_DIRTY_CACHE) != 0) {
    refuse("a persistent write-back cache", "rbd persistent-cache flush {}");
  }
  require_safe_settings(connection, info);
}

}  // namespace specreds
