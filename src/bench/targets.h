// The disks that are compared.
#pragma once

#include <functional>
#include <memory>
#include <span>

#include "disk/connection.h"
#include "disk/superposition.h"

namespace specreds::bench {

class Target {
 public:
  using Completion = std::function<void(int)>;
  virtual ~Target() = default;
  virtual void read(std::uint64_t offset, std::span<char> target, Completion done) = 0;
  virtual void write(std::uint64_t offset, std::span<const char> data, Completion done) = 0;
};

/// Two images that are full of data: one to use plainly, and one to make children and clones of.
class Scratch {
 public:
  Scratch(const Cluster& cluster, const std::string& pool, std::uint32_t object_bytes,
          std::uint64_t objects);
  ~Scratch();
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  /// Stock librbd, with its cache off and the lock held.
  std::unique_ptr<Target> plain();
  /// Each is new and unwritten. Destroy it before asking for another.
  std::unique_ptr<Target> child();
  std::unique_ptr<Target> clone();

 private:
  void create_full(const std::string& name, int order, std::uint64_t bytes);
  void discard_child();
  void remove_all();
  [[nodiscard]] ImageSpec spec(const char* suffix) const;

  Cluster cluster_;
  ImageSpec stem_;
  Connection connection_;
};

/// Throws if the user has pressed Ctrl-C since catch_interrupts().
void check_interrupt();
void catch_interrupts();

}  // namespace specreds::bench
