#include "disk/image.h"

#include <rbd/librbd.hpp>

#include "base/error.h"

namespace specreds {
namespace {

std::uint64_t features_of(librbd::Image& image, const ImageSpec& spec) {
  std::uint64_t features = 0;
  check(image.features(&features), "cannot read the features of {}", spec.str());
  return features;
}

void require_safe_settings(librbd::Image& image, const ImageSpec& spec) {
  std::vector<librbd::config_option_t> options;
  check(image.config_list(&options), "cannot read the settings of {}", spec.str());
  for (const auto& option : options) {
    for (const auto& [name, value] : kRequiredSettings) {
      if (option.name != name || option.value == value) continue;
      if (option.value == "0" && std::string_view(value) == "false") continue;
      const bool of_pool = option.source == RBD_CONFIG_SOURCE_POOL;
      fail(EOPNOTSUPP,
           "{0} has {1}={2} in its {3} configuration, which is not safe with SpecREDS; run: rbd "
           "config image set {0} {1} {4}",
           spec.str(), name, option.value, of_pool ? "pool's" : "own", value);
    }
  }
}

}  // namespace

ImageInfo describe(librbd::Image& image, const ImageSpec& spec) {
  std::uint8_t old_format = 0;
  check(image.old_format(&old_format), "cannot read {}", spec.str());
  if (old_format != 0) fail(EOPNOTSUPP, "{} is a format 1 image; copy it to format 2", spec.str());

  ImageInfo info{.spec = spec};
  librbd::image_info_t stat{};
  check(image.stat(stat, sizeof stat), "cannot read {}", spec.str());
  check(image.get_id(&info.id), "cannot read the id of {}", spec.str());
  info.data_pool_id = check(image.get_data_pool_id(), "cannot find the data of {}", spec.str());
  info.data_prefix = image.get_block_name_prefix();
  info.geometry = {static_cast<std::uint32_t>(stat.obj_size),
                   static_cast<std::uint32_t>(image.get_stripe_unit()), image.get_stripe_count()};
  // With one object to a stripe, the unit makes no difference to the layout.
  if (info.geometry.stripe_count == 1) info.geometry.stripe_unit_bytes = info.geometry.object_bytes;
  info.size_bytes = stat.size;
  info.has_exclusive_lock = (features_of(image, spec) & RBD_FEATURE_EXCLUSIVE_LOCK) != 0;
  info.has_object_map = (features_of(image, spec) & RBD_FEATURE_OBJECT_MAP) != 0;
  return info;
}

void require_supported(librbd::Image& image, const ImageSpec& spec) {
  auto refuse = [&](const char* what, const char* remedy) {
    fail(EOPNOTSUPP, "{} uses {}, which SpecREDS does not support; run: {}", spec.str(), what,
         fmt::format(fmt::runtime(remedy), spec.str()));
  };
  librbd::mirror_image_info_t mirror;
  check(image.mirror_image_get_info(&mirror, sizeof mirror), "cannot read {}", spec.str());
  if (mirror.state != RBD_MIRROR_IMAGE_DISABLED) refuse("mirroring", "rbd mirror image disable {}");
  const std::uint64_t features = features_of(image, spec);
  if ((features & RBD_FEATURE_JOURNALING) != 0) {
    refuse("journaling", "rbd feature disable {} journaling");
  }
  if ((features & RBD_FEATURE_MIGRATING) != 0) {
    refuse("live migration", "rbd migration execute {0} && rbd migration commit {0}");
  }
  if ((features & RBD_FEATURE_DIRTY_CACHE) != 0) {
    refuse("a persistent write-back cache", "rbd persistent-cache flush {}");
  }
  require_safe_settings(image, spec);
}

}  // namespace specreds
