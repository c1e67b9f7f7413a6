#include "replica/batch.h"

#include "base/error.h"
#include "cls_specreds/encoding.h"

namespace specreds::replica {
namespace {

/// BlueStore must read a block to change part of it.
constexpr unsigned kBatchAlignment = 4096;
/// The table's length, and the checksum of the table and the data.
constexpr unsigned kFrameBytes = 8;

struct Entry {
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  bool has_data = false;
  bool is_copy = false;

  static void fields(auto& self, auto& visit) {
    visit(self.offset, self.length, self.has_data, self.is_copy);
  }
};

struct Table {
  static constexpr std::uint8_t kVersion = 1;

  Position start = 0;
  std::uint64_t image_bytes = 0;
  std::vector<Dependency> after;
  std::vector<Entry> entries;

  static void fields(auto& self, auto& visit) {
    visit(self.start, self.image_bytes, self.after, self.entries);
  }
};

unsigned padding_after(std::uint64_t length) {
  return static_cast<unsigned>(-length % kBatchAlignment);
}

ceph::bufferlist slice(const ceph::bufferlist& bytes, std::uint64_t offset, std::uint64_t length) {
  if (offset > bytes.length() || length > bytes.length() - offset)
    throw cls::Malformed("truncated");
  ceph::bufferlist part;
  part.substr_of(bytes, static_cast<unsigned>(offset), static_cast<unsigned>(length));
  return part;
}

Batch decode_batch(Position start, const ceph::bufferlist& bytes, std::uint64_t offset) {
  std::uint32_t table_bytes = 0;
  std::uint32_t checksum = 0;
  const std::string frame = slice(bytes, offset, kFrameBytes).to_str();
  cls::Decoder{frame}(table_bytes, checksum);
  const std::uint64_t body = offset + kFrameBytes;
  auto table = cls::decode<Table>(slice(bytes, body, table_bytes).to_str());
  if (table.start != start) throw cls::Malformed("it is from another turn of the ring");

  Batch batch{start, table.image_bytes, std::move(table.after)};
  std::uint64_t next = body + table_bytes;
  for (const Entry& entry : table.entries) {
    if (entry.offset > table.image_bytes || entry.length > table.image_bytes - entry.offset) {
      throw cls::Malformed("a write is past the image's end");
    }
    batch.writes.push_back({entry.offset, entry.length,
                            slice(bytes, next, entry.has_data ? entry.length : 0), entry.is_copy});
    next += batch.writes.back().data.length();
  }
  if (slice(bytes, body, next - body).crc32c(~0U) != checksum) throw cls::Malformed("bad checksum");
  batch.bytes = slice(bytes, offset, next - offset + padding_after(next - offset));
  return batch;
}

}  // namespace

Write Write::part(std::uint64_t from, std::uint64_t to) const {
  return {from, to - from, data.length() == 0 ? data : slice(data, from - offset, to - from),
          is_copy, mark};
}

void Batch::encode() {
  Table table{start, image_bytes, after};
  ceph::bufferlist data;
  for (const Write& write : writes) {
    table.entries.push_back({write.offset, write.length, write.data.length() > 0, write.is_copy});
    data.append(write.data);
  }
  ceph::bufferlist body;
  body.append(cls::encode(table));
  const std::uint32_t table_bytes = body.length();
  body.claim_append(data);
  cls::Encoder frame;
  frame(table_bytes, body.crc32c(~0U));
  bytes.clear();
  bytes.append(frame.take());
  bytes.claim_append(body);
  bytes.append_zero(padding_after(bytes.length()));
}

ceph::bufferlist bytes_of(const BatchList& batches) {
  ceph::bufferlist bytes;
  for (const auto& batch : batches) bytes.append(batch->bytes);
  return bytes;
}

std::vector<Batch> decode_batches(Position start, const ceph::bufferlist& bytes) {
  std::vector<Batch> batches;
  Position next = start;
  try {
    for (; next - start < bytes.length(); next = batches.back().end()) {
      batches.push_back(decode_batch(next, bytes, next - start));
    }
  } catch (const cls::NewerVersion& error) {
    fail(EPROTONOSUPPORT, "the write log was {}", error.what());
  } catch (const cls::Malformed& error) {
    fail(EBADMSG, "the write log is damaged at position {}: {}", next, error.what());
  }
  return batches;
}

}  // namespace specreds::replica
