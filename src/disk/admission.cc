#include "disk/admission.h"

#include "base/error.h"
#include "base/wait.h"
#include "ceph/fence.h"
#include "disk/store/overlay_names.h"

namespace specreds {
namespace {

/// Each retry means that another client got in between.
constexpr int kMaxAttempts = 8;
/// Longer than a fence may take.
constexpr auto kSealLimit = 2 * Cluster::kControlTimeout;
constexpr auto kSealPoll = 10ms;
/// For a stock command that needs the lock for a moment, as a snapshot does.
constexpr auto kStockUserGrace = 5s;

}  // namespace

std::string claim_parent(Link& link, std::uint64_t session) {
  const ImageInfo& info = link.base.info();
  for (int attempt = 0; attempt < kMaxAttempts; ++attempt) {
    const cls::Record record = link.tracker.get();
    if (record.speculation && record.speculation->is_final) {
      fail(EBUSY, "{0} is in a final speculation; end it with: rbd collapse {0} --promote|--abort",
           info.spec.str());
    }
    const cls::Parent& previous = record.parent;
    const std::string& address = previous.client.address;
    if (previous.client.session != 0 && is_alive(link.connection, info, address)) {
      fail(EBUSY, "{} is already open, by the client at {}", info.spec.str(), address);
    }
    if (previous.may_write) fence(link.connection, address);
    const int result = link.tracker.send(
        cls::AttachParent{.client = {session, link.connection.address()}, .replaces = previous});
    if (result == -ESTALE || result == -EBUSY) continue;
    check(result, "cannot open {}", info.spec.str());
    return previous.may_write ? address : "";
  }
  fail(EBUSY, "other clients keep opening {}", info.spec.str());
}

void require_no_stock_user(Link& link) {
  const ImageInfo& info = link.base.info();
  std::string user;
  const bool is_free = wait_until(
      kStockUserGrace,
      [&] {
        auto suspects = watchers_of(link.connection, info, Watchers::kOfTheKernel);
        const auto holder = lock_holder(link.connection, info);
        if (holder && holder->address != link.tracker.get().parent.client.address) {
          suspects.push_back(holder->address);
        }
        const auto live = std::find_if(suspects.begin(), suspects.end(), [&](const auto& address) {
          return is_alive(link.connection, info, address);
        });
        if (live != suspects.end()) user = *live;
        return live == suspects.end();
      },
      100ms);
  if (!is_free) {
    fail(EBUSY, "{} is in use by a stock RBD client at {}; unmount and unmap it there, or close it",
         info.spec.str(), user);
  }
}

cls::Generation claim_child(Link& link, std::uint64_t session, std::uint64_t generation) {
  const std::string image = link.base.info().spec.str();
  for (int attempt = 0; attempt < kMaxAttempts; ++attempt) {
    std::optional<cls::Speculation> speculation;
    auto is_decided = [&] {
      speculation = link.tracker.get().speculation;
      return !speculation || speculation->sealed || speculation->generation.number != generation;
    };
    (void)wait_until(kSealLimit, is_decided, kSealPoll);
    if (generation != 0 && (!speculation || speculation->generation.number != generation)) {
      fail(ENOENT, "generation {} of {} is not open", generation, image);
    }
    if (!speculation) fail(ENOENT, "{0} has no child; make one with: rbd super {0}", image);
    if (!speculation->sealed) {
      fail(EINPROGRESS, "the super of {0} is not complete; finish it with: rbd super {0}", image);
    }
    generation = speculation->generation.number;

    const std::string& predecessor = speculation->child.address;
    if (!predecessor.empty()) {
      // Evicted first: it might otherwise be promoted just now, and the fence would hit a primary.
      if (link.tracker.send(cls::EvictChild{.generation = generation, .address = predecessor}) <
          0) {
        continue;
      }
      fence(link.connection, predecessor);
    }
    const int result =
        link.tracker.send(cls::AttachChild{.generation = generation,
                                           .client = {session, link.connection.address()},
                                           .fenced_predecessor = predecessor,
                                           .overlays_seen = speculation->generation.overlays});
    if (result >= 0) return speculation->generation;
  }
  fail(EBUSY, "other clients keep opening the child of {}", image);
}

void require_no_log(Link& link) {
  const ImageInfo& info = link.base.info();
  ceph::bufferlist head;
  const int result = link.connection.pool().getxattr(log_name(info), kLogHeadXattr, head);
  if (result == -ENOENT || result == -ENODATA) return;
  check(result, "cannot tell whether {} has a write log", info.spec.str());
  fail(EUCLEAN, "{0} has a write log; to apply and end it, run: specreds tidy {0}",
       info.spec.str());
}

}  // namespace specreds
