#include "commit/write_log.h"

#include <charconv>

#include "base/error.h"
#include "ceph/operate.h"
#include "disk/store/overlay_names.h"

namespace specreds::commit {
namespace {

constexpr const char* kStateXattr = "specreds.log";
constexpr const char* kTailXattr = "specreds.tail";
constexpr const char* kPatienceXattr = "specreds.patience_ms";
constexpr const char* kCopyRateXattr = "specreds.copy_rate";
constexpr const char* kCopiedXattr = "specreds.copied";
constexpr const char* kCopiedForXattr = "specreds.copied_for";

ceph::bufferlist bytes_of(const std::string& text) {
  ceph::bufferlist bytes;
  bytes.append(text);
  return bytes;
}

ceph::bufferlist bytes_of(std::uint64_t number) {
  return bytes_of(std::to_string(number));
}

void expect(librados::ObjectOperation& operation, const char* name, const auto& value) {
  operation.cmpxattr(name, LIBRADOS_CMPXATTR_OP_EQ, bytes_of(value));
}

/// How much of `length` comes before the ring's end.
unsigned before_wrap(Position start, std::uint64_t length) {
  return static_cast<unsigned>(std::min(length, kLogBytes - start % kLogBytes));
}

}  // namespace

WriteLog::WriteLog(std::unique_ptr<Connection> connection, ImageInfo info)
    : connection_(std::move(connection)), info_(std::move(info)), object_(log_name(info_)) {}

WriteLog WriteLog::open(std::shared_ptr<librados::Rados> rados, const ImageSpec& spec) {
  auto connection = std::make_unique<Connection>(std::move(rados), spec);
  ImageInfo info = describe(*connection);
  return {std::move(connection), std::move(info)};
}

std::optional<WriteLog> find_log(std::shared_ptr<librados::Rados> rados, const ImageSpec& spec) {
  auto connection = std::make_unique<Connection>(std::move(rados), spec);
  try {
    ImageInfo info = describe(*connection);
    return WriteLog(std::move(connection), std::move(info));
  } catch (const Error& error) {
    if (error.code() != ENOENT) throw;
    return std::nullopt;
  }
}

LogHeader WriteLog::parse(const Attributes& attributes) const {
  if (attributes.empty()) return {};
  auto text = [&](const char* name) {
    const auto found = attributes.find(name);
    return found == attributes.end() ? "" : found->second.to_str();
  };
  auto number = [&](const char* name) {
    const std::string digits = text(name);
    std::uint64_t value = 0;
    const auto [end, error] = std::from_chars(digits.data(), &digits[digits.size()], value);
    if (error != std::errc() || *end != 0) fail(EBADMSG, "{} of {} is damaged", name, object_);
    return value;
  };
  LogHeader header{text(kStateXattr), LogState::decode(text(kStateXattr), info_.spec.str()),
                   attributes.contains(kLogHeadXattr), number(kTailXattr)};
  header.head = header.in_use ? number(kLogHeadXattr) : header.tail;
  if (header.head - header.tail > kLogBytes) fail(EBADMSG, "the head of {} is damaged", object_);
  if (!text(kPatienceXattr).empty()) header.settings.patience.emplace(number(kPatienceXattr));
  if (!text(kCopyRateXattr).empty()) header.settings.copy_bytes_per_second = number(kCopyRateXattr);
  if (text(kCopiedForXattr) == std::to_string(header.state.copy)) {
    header.copied_objects = number(kCopiedXattr);
  }
  return header;
}

LogHeader WriteLog::header() {
  Attributes attributes;
  const int result = connection_->pool().getxattrs(object_, attributes);
  if (result != -ENOENT) check(result, "cannot read the write log of {}", info_.spec.str());
  return parse(attributes);
}

void WriteLog::header(std::function<void(int, const LogHeader&)> done) {
  auto attributes = std::make_shared<Attributes>();
  librados::ObjectReadOperation operation;
  operation.getxattrs(attributes.get(), nullptr);
  operate(connection_->pool(), object_, operation, 0,
          [this, attributes, done = std::move(done)](int result) {
            LogHeader header;
            try {
              header = parse(*attributes);
            } catch (const Error& error) {
              result = -error.code();
            }
            done(result == -ENOENT ? 0 : result, header);
          });
}

std::vector<Batch> WriteLog::read(const LogHeader& seen, Position from) {
  if (from == seen.head) return {};
  const std::uint64_t length = seen.head - from;
  const unsigned first = before_wrap(from, length);
  std::array<ceph::bufferlist, 2> parts;
  librados::ObjectReadOperation operation;
  expect(operation, kStateXattr, seen.text);
  operation.read(from % kLogBytes, first, parts.data(), nullptr);
  if (first < length) operation.read(0, length - first, &parts[1], nullptr);
  check(connection_->pool().operate(object_, &operation, nullptr),
        "cannot read the write log of {}", info_.spec.str());
  parts[0].claim_append(parts[1]);
  if (parts[0].length() != length) fail(EBADMSG, "{} is cut short", object_);
  parts[0].rebuild();  // Slicing one buffer takes no search.
  try {
    return decode_batches(from, parts[0]);
  } catch (const Error&) {
    if (header().tail <= from) throw;
    fail(ECANCELED, "the write log of {} has moved on", info_.spec.str());
  }
}

void WriteLog::append(const LogHeader& seen, Position start, const ceph::bufferlist& bytes,
                      std::optional<Position> tail, Done done) {
  librados::ObjectWriteOperation operation;
  expect(operation, kStateXattr, seen.text);
  expect(operation, kLogHeadXattr, start);
  for (unsigned sent = 0; sent < bytes.length();) {
    ceph::bufferlist part;
    part.substr_of(bytes, sent, before_wrap(start + sent, bytes.length() - sent));
    const std::uint64_t offset = (start + sent) % kLogBytes;
    sent += part.length();
    operation.write(offset, part);
  }
  operation.setxattr(kLogHeadXattr, bytes_of(start + bytes.length()));
  if (tail) operation.setxattr(kTailXattr, bytes_of(*tail));
  operate(connection_->pool(), object_, operation, 0, std::move(done));
}

void WriteLog::change(librados::ObjectWriteOperation& operation) {
  const int result = connection_->pool().operate(object_, &operation);
  if (result == -ECANCELED || result == -EEXIST) {
    fail(ECANCELED, "another client has changed the write log of {}", info_.spec.str());
  }
  check(result, "cannot change the write log of {}", info_.spec.str());
}

void WriteLog::set_state(LogHeader& seen, const LogState& state) {
  librados::ObjectWriteOperation operation;
  expect(operation, kStateXattr, seen.text);
  operation.setxattr(kStateXattr, bytes_of(state.encode()));
  change(operation);
  seen.state = state;
  seen.text = state.encode();
}

void WriteLog::trim(LogHeader& seen, Position tail) {
  librados::ObjectWriteOperation operation;
  expect(operation, kStateXattr, seen.text);
  expect(operation, kTailXattr, seen.tail);
  operation.setxattr(kTailXattr, bytes_of(tail));
  change(operation);
  seen.tail = tail;
}

void WriteLog::rewrite(LogHeader& seen, const LogState& state, Position tail, Position head) {
  librados::ObjectWriteOperation operation;
  if (seen.exists()) {
    expect(operation, kStateXattr, seen.text);
    expect(operation, kLogHeadXattr, seen.in_use ? std::to_string(seen.head) : "");
  } else {
    operation.create(true);
  }
  operation.setxattr(kStateXattr, bytes_of(state.encode()));
  operation.setxattr(kTailXattr, bytes_of(tail));
  operation.setxattr(kLogHeadXattr, bytes_of(head));
  change(operation);
  seen = {state.encode(), state, true, tail, head, seen.settings};
}

void WriteLog::end(const LogHeader& seen) {
  librados::ObjectWriteOperation operation;
  expect(operation, kStateXattr, seen.text);
  expect(operation, kLogHeadXattr, seen.head);
  if (seen.is_paired()) {
    operation.truncate(0);
    operation.setxattr(kTailXattr, bytes_of(seen.head));
    operation.rmxattr(kLogHeadXattr);
  } else {
    operation.remove();
  }
  change(operation);
}

void WriteLog::note_copied(const LogHeader& seen, std::uint64_t objects, Done done) {
  librados::ObjectWriteOperation operation;
  expect(operation, kStateXattr, seen.text);
  operation.setxattr(kCopiedForXattr, bytes_of(seen.state.copy));
  operation.setxattr(kCopiedXattr, bytes_of(objects));
  operate(connection_->pool(), object_, operation, 0, std::move(done));
}

void WriteLog::set_settings(const LogSettings& settings) {
  const auto& patience = settings.patience;
  librados::ObjectWriteOperation operation;
  operation.assert_exists();
  operation.setxattr(kPatienceXattr, bytes_of(patience ? std::to_string(patience->count()) : ""));
  operation.setxattr(kCopyRateXattr, bytes_of(settings.copy_bytes_per_second));
  change(operation);
}

}  // namespace specreds::commit
