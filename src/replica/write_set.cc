#include "replica/write_set.h"

namespace specreds::replica {

void WriteSet::add(const Write& write) {
  if (write.length == 0) return;
  auto next = by_end_.upper_bound(write.offset);
  while (next != by_end_.end() && next->second.offset < write.end()) {
    const Write old = std::move(next->second);
    next = by_end_.erase(next);
    if (old.offset < write.offset)
      by_end_.emplace(write.offset, old.part(old.offset, write.offset));
    if (old.end() > write.end()) by_end_.emplace(old.end(), old.part(write.end(), old.end()));
  }
  by_end_.emplace(write.end(), write);
}

void WriteSet::forget(std::uint64_t offset, std::uint64_t end, Mark through) {
  auto next = by_end_.upper_bound(offset);
  while (next != by_end_.end() && next->second.offset < end) {
    next = next->second.mark <= through ? by_end_.erase(next) : std::next(next);
  }
}

std::vector<Write> WriteSet::within(std::uint64_t offset, std::uint64_t end) const {
  std::vector<Write> parts;
  for (auto next = by_end_.upper_bound(offset); next != by_end_.end() && next->second.offset < end;
       ++next) {
    const Write& write = next->second;
    parts.push_back(write.part(std::max(offset, write.offset), std::min(end, write.end())));
  }
  return parts;
}

std::vector<Write> WriteSet::joined() const {
  std::vector<Write> writes;
  for (const auto& [end, write] : by_end_) {
    Write* last = writes.empty() ? nullptr : &writes.back();
    if (last != nullptr && last->end() == write.offset && last->is_copy == write.is_copy &&
        (last->data.length() == 0) == (write.data.length() == 0) &&
        last->data.length() + write.data.length() <= kMaxWriteBytes) {
      last->length += write.length;
      last->data.append(write.data);
    } else {
      writes.push_back(write);
    }
  }
  return writes;
}

}  // namespace specreds::replica
