#include "test/site_simulation/image.h"

#include <cerrno>

namespace specreds::site_simulation {

Write write_of(std::size_t cell, WriteId value) {
  Write write{cell * kCellBytes, kCellBytes};
  if (value == 0) return write;
  write.data.push_back(ceph::buffer::copy(reinterpret_cast<const char*>(&value), kCellBytes));
  return write;
}

void apply(Content& content, const BatchList& batches, bool with_copies, std::uint64_t cells) {
  for (const auto& batch : batches) {
    for (const Write& write : batch->writes) {
      if (write.is_copy && !with_copies) continue;
      auto data = write.data.begin();
      for (auto cell = write.offset / kCellBytes; cell < write.end() / kCellBytes; ++cell) {
        WriteId value = 0;
        if (write.data.length() > 0) data.copy(kCellBytes, reinterpret_cast<char*>(&value));
        if ((cells >> cell & 1) != 0) content.at(cell) = value;
      }
    }
  }
}

LogHeader Image::header() const {
  LogHeader header = log;
  if (copied_for == log.state.copy) header.copied_objects = copied;
  return header;
}

BatchList Image::batches(Position from, Position to) const {
  BatchList list;
  for (const auto& batch : *ring) {
    if (batch->start >= from && batch->end() <= to) list.push_back(batch);
  }
  return list;
}

Content Image::content_at(Position position) const {
  Content result = content;
  apply(result, batches(log.tail, position), log.state.role != SiteRole::kActive);
  return result;
}

int Image::set_state(const LogState& seen, const LogState& state) {
  if (!has(seen)) return -ECANCELED;
  log.state = state;
  return 0;
}

int Image::append(const LogState& seen, const BatchList& more, std::optional<Position> tail) {
  if (!has(seen) || !log.in_use || log.head != more.front()->start) return -ECANCELED;
  log.tail = tail.value_or(log.tail);
  BatchList longer = batches(log.tail, log.head);
  longer.insert(longer.end(), more.begin(), more.end());
  ring = std::make_shared<BatchList>(std::move(longer));
  log.head = more.back()->end();
  return 0;
}

int Image::trim(const LogState& seen, Position from, Position to) {
  if (!has(seen) || log.tail != from) return -ECANCELED;
  log.tail = to;
  ring = std::make_shared<BatchList>(batches(to, log.head));
  return 0;
}

int Image::rewrite(const LogHeader& seen, const LogState& state, Position tail, Position head) {
  const bool is_as_seen =
      seen.exists() ? has(seen.state) && log.in_use == seen.in_use && log.head == seen.head
                    : !log.exists();
  if (!is_as_seen) return -ECANCELED;
  log = {"record", state, true, tail, head};
  ring = std::make_shared<BatchList>(batches(tail, head));
  return 0;
}

int Image::note_copied(const LogState& seen, std::uint64_t objects) {
  if (!has(seen)) return -ECANCELED;
  copied_for = seen.copy;
  copied = objects;
  return 0;
}

int Image::take_snapshot(std::uint64_t id) {
  if (snapshot != 0) return -EEXIST;
  snapshot = id;
  snapshot_content = content;
  return 0;
}

int Image::drop_snapshot(std::uint64_t id) {
  if (snapshot == id) snapshot = 0;
  return 0;
}

}  // namespace specreds::site_simulation
