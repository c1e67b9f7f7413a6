// Runs the host's own rsync and its like, through Docker alone, where they can see a container's
// mounts. So Docker deals with each kind of volume, and keeps it mounted once that container stops.
#pragma once

#include "hosts/exec.h"

namespace specreds::adopt {

/// A container with no network, and no files but the host's /usr. It ends when this process does.
/// The calls throw Error.
class Workshop {
 public:
  /// `mounts` are those of the container `id`. Each is read-only, at place_of() its index. A volume
  /// of ours, if one is named, is at kDisk.
  Workshop(Docker& docker, const std::string& id, const std::vector<Json>& mounts,
           const std::string& volume = {});
  ~Workshop();
  Workshop(const Workshop&) = delete;
  Workshop& operator=(const Workshop&) = delete;

  static std::string place_of(std::size_t index) { return "/from/" + std::to_string(index); }
  static constexpr const char* kDisk = "/disk";

  struct Outcome {
    int status = 0;
    std::string output;  ///< Its first mebibyte.
    std::string complaint;
    bool is_cut = false;  ///< There may have been more output.
  };
  Outcome attempt(const std::vector<std::string>& words,
                  const std::function<void(std::string_view)>& on_output = {});
  /// Returns the output, or throws with the complaint.
  std::string run(const std::vector<std::string>& words);

 private:
  void remove();

  Docker& docker_;
  std::string name_;  // Of its image too.
  std::optional<Tunnel> input_;
};

}  // namespace specreds::adopt
