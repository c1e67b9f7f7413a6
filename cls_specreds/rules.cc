#include "cls_specreds/rules.h"

#include <cerrno>

namespace specreds::cls {
namespace {

Speculation* open_speculation(Record& record, std::uint64_t generation) {
  auto& speculation = record.speculation;
  return speculation && speculation->generation.number == generation ? &*speculation : nullptr;
}

void promote(Record& record, const Speculation& speculation) {
  record.last_promoted = speculation.generation.number;
  record.parent = {.client = speculation.child, .may_write = speculation.child.valid()};
  record.fold = {};
  if (speculation.generation.overlays != Overlays::kNone) {
    record.unfolded.push_back(speculation.generation);
  }
}

void discard(Record& record, const Speculation& speculation) {
  if (speculation.generation.overlays != Overlays::kNone) {
    record.discarded.push_back({speculation.generation, speculation.child.address});
  }
}

}  // namespace

void notice_stock_clients(Header& header) {
  auto& speculation = header.record.speculation;
  if (!speculation || !speculation->sealed) return;
  const bool resized = header.size_bytes && header.size_bytes != speculation->generation.size_bytes;
  if (resized || !header.lock.empty()) speculation->dirty = true;
}

int apply(Header& header, const Begin& request) {
  Record& record = header.record;
  if (const Speculation* same = open_speculation(record, request.generation)) {
    return same->is_final == request.is_final ? 0 : -EBUSY;
  }
  if (record.speculation) return -EBUSY;
  if (request.generation != record.last_generation + 1) return -ESTALE;
  if (record.unfolded.size() >= kMaxPendingGenerations ||
      record.discarded.size() >= kMaxPendingGenerations) {
    return -EMLINK;
  }
  Parent& parent = record.parent;
  record.last_generation = request.generation;
  record.speculation = Speculation{
      .generation = {request.generation, request.size_bytes},
      .is_final = request.is_final,
      .fence_address = parent.may_write ? parent.client.address : "",
  };
  if (parent.may_write) parent.fence_expected = true;
  if (request.is_final) parent.client.session = 0;
  return 0;
}

int apply(Header& header, const Seal& request) {
  Speculation* speculation = open_speculation(header.record, request.generation);
  if (speculation == nullptr) return -ESTALE;
  if (speculation->sealed) return -EALREADY;
  if (speculation->dirty == request.fenced_lock.has_value()) return -EAGAIN;
  if (request.fenced_lock && *request.fenced_lock != header.lock) return -EAGAIN;
  speculation->sealed = true;
  if (header.size_bytes) speculation->generation.size_bytes = *header.size_bytes;
  Parent& parent = header.record.parent;
  if (parent.client.address == speculation->fence_address) parent.may_write = false;
  return 0;
}

int apply(Header& header, const AttachParent& request) {
  Parent& parent = header.record.parent;
  auto& speculation = header.record.speculation;
  if (parent.client.session != request.client.session) {
    if (request.replaces != parent) return -ESTALE;
    if (speculation && speculation->is_final) return -EBUSY;
    parent = {.client = request.client};
  } else if (parent.client.address != request.client.address) {
    // A session changes its connection only because the last one was fenced.
    if (parent.may_write && !parent.fence_expected) return -ECONNABORTED;
    parent = {.client = request.client};
  }
  if (speculation && !speculation->dirty) {
    if (!request.must_write) return 0;
    speculation->dirty = true;
  }
  parent.may_write = true;
  return 1;
}

int apply(Header& header, const ReleaseParent& request) {
  if (header.record.parent.client.session == request.session) header.record.parent = {};
  return 0;
}

int apply(Header& header, const EvictChild& request) {
  Speculation* speculation = open_speculation(header.record, request.generation);
  if (speculation == nullptr) return -ESTALE;
  if (speculation->child.address != request.address) return -EAGAIN;
  speculation->child.session = 0;
  return 0;
}

int apply(Header& header, const AttachChild& request) {
  Speculation* speculation = open_speculation(header.record, request.generation);
  if (speculation == nullptr) return -ESTALE;
  if (!speculation->sealed) return -EINPROGRESS;
  if (speculation->child == request.client) return 0;
  if (speculation->child != Client{0, request.fenced_predecessor} ||
      speculation->generation.overlays != request.overlays_seen) {
    return -EAGAIN;
  }
  speculation->child = request.client;
  speculation->generation.overlays = Overlays::kUnlisted;
  return 0;
}

int apply(Header& header, const ReleaseChild& request) {
  Speculation* speculation = open_speculation(header.record, request.generation);
  if (speculation == nullptr) return -ESTALE;
  if (speculation->child == Client{}) return 0;
  if (speculation->child.session != request.session) return -ESTALE;
  speculation->child = {};
  if (request.indexed) speculation->generation.overlays = Overlays::kIndexed;
  return 0;
}

int apply(Header& header, const Collapse& request) {
  Record& record = header.record;
  if (request.generation > record.last_generation) return -ENOENT;
  if (request.generation < record.last_promoted) return -ESTALE;
  if (const Speculation* speculation = open_speculation(record, request.generation)) {
    if (request.promote && !speculation->dirty) {
      const bool evicting = speculation->child.session == 0 && !speculation->child.address.empty();
      if (!speculation->sealed || evicting) return -EINPROGRESS;
      promote(record, *speculation);
    } else {
      discard(record, *speculation);
    }
    record.speculation.reset();
  }
  return request.generation == record.last_promoted ? 1 : 0;
}

int apply(Header& header, const ReportFold& request) {
  Record& record = header.record;
  if (record.parent.client.session != request.session || !record.parent.may_write) return -ESTALE;
  std::erase_if(record.unfolded, [&](const Generation& generation) {
    return generation.number <= request.folded_through;
  });
  record.fold = record.unfolded.empty() ? FoldProgress{} : request.progress;
  return 0;
}

int apply(Header& header, const ForgetDiscarded& request) {
  std::erase_if(header.record.discarded, [&](const Discarded& discarded) {
    return discarded.generation.number == request.generation;
  });
  return 0;
}

}  // namespace specreds::cls
