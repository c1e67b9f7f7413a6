// What speeds up a held backup's recovery lies between its device and its disk.
#pragma once

#include "commit/backing.h"

namespace specreds::recovery {

/// Passes on all but the I/O. Call close() before it is destroyed.
class Layer : public Backing {
 public:
  explicit Layer(std::unique_ptr<Backing> below) : below_(std::move(below)) {}

  void when_safe(std::function<void()> release) override { below_->when_safe(std::move(release)); }
  void when_active(std::function<void()> release) override {
    below_->when_active(std::move(release));
  }
  void set_backlog(bool has_backlog) override { below_->set_backlog(has_backlog); }
  bool add_barrier() override { return below_->add_barrier(); }
  void end_recovery() override { below_->end_recovery(); }
  std::uint64_t size_bytes() override { return below_->size_bytes(); }
  Health health() override { return below_->health(); }
  void close() override { below_->close(); }

 protected:
  [[nodiscard]] Backing& below() const { return *below_; }

 private:
  std::unique_ptr<Backing> below_;
};

}  // namespace specreds::recovery
