// Joins this process to the input and output of a command in a container.
#pragma once

#include "hosts/docker.h"
#include "hosts/frames.h"

namespace specreds::cli {

/// An open request to Docker whose answer is a container's output.
class Relay {
 public:
  /// Throws Error if Docker refuses.
  Relay(Docker& docker, const char* method, const std::string& path, const std::string& body = {});

  /// Passes the output to `sink`, until it ends or the connection is lost.
  void read(const Frames::Sink& sink);
  /// Likewise to standard output and error, and sends standard input. With a terminal at both ends,
  /// `resize` is the path of the request that sets the other one's size.
  void join(bool terminal, const std::string& resize);

 private:
  /// False at the end.
  bool take_output(const Frames::Sink& sink, bool framed);

  Docker& docker_;
  std::string early_output_;
  Tunnel tunnel_;
  Frames frames_;
};

}  // namespace specreds::cli
