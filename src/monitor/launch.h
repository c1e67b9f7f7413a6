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
                   const std::optional<ContainerImage>& image, bool is_guess = false);

/// What to run on this host, so that it is the primary's exact image if that can be had.
std::string exact_image(Docker& docker, const ServiceConfig& service,
                        const std::optional<ContainerImage>& wanted);

/// The engine that an instance is on, which may be a host of the EC2 pool. Throws ENOENT.
std::unique_ptr<Docker> engine_of(const Config& config, const failover::Instance& instance);

}  // namespace specreds
