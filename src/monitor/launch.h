// What Docker is asked for, to run one instance of a service.
#pragma once

#include "config/config.h"

namespace specreds {

struct Launch {
  ContainerConfig container;
  std::map<std::string, std::string> volume_options;
};

/// `image` is the one that it must run, if the host has it or could have pulled it. Throws Error.
Launch plan_launch(const Config& config, const ServiceConfig& service,
                   const failover::Instance& instance, const ImageSpec& disk, Docker& docker,
                   const std::optional<ContainerImage>& image);

}  // namespace specreds
