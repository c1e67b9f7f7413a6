#include "commit/logger.h"

#include "base/log.h"

namespace specreds::commit {
namespace {

constexpr std::size_t kMaxLocalAppends = 8;
/// Beyond this, writes wait for each other until a batch is full: that is the group commit.
constexpr std::size_t kMaxSmallLocalAppends = 2;
constexpr auto kLoggerPoll = 250ms;

}  // namespace

Logger::Logger(Stream& stream, Disk& disk, Setup setup)
    : stream_(stream),
      disk_(disk),
      setup_(std::move(setup)),
      thread_("logger", [this] { run(); }) {}

std::optional<LogState> Logger::stored_state() {
  const MutexLock lock(mutex_);
  return stored_;
}

Clock::duration Logger::stalled_for() const {
  const auto now = Clock::now();
  return now - std::min(now, waiting_since_.load());
}

void Logger::finish() {
  finishing_ = true;
  stream_.for_logger.raise();
  join();
}

void Logger::join() {
  if (thread_.joinable()) thread_.join();
}

void Logger::run() {
  const std::string name = setup_.image.spec.str();
  std::string last_problem;
  while (!stream_.progress().lost && disk_.phase() != DiskPhase::kLost) {
    try {
      if (!await_promotion() || !await_work()) continue;
      waiting_since_ = std::min(waiting_since_.load(), Clock::now());
      auto connection = disk_.writer_connection();
      if (!connection) fail(kFenced, "this is not the registered writer");
      WriteLog log(std::move(connection), setup_.image);
      return append(log, claim(log));
    } catch (const std::exception& error) {
      if (code_of(error) == ESTALE) {
        log::warning(name, "{}", error.what());
        break;
      }
      if (finishing_ && code_of(error) != kFenced)
        return;  // The log has it all, and the next writer trims.
      const bool repeated = std::exchange(last_problem, error.what()) == error.what();
      if (!repeated && code_of(error) != kFenced) log::warning(name, "{}", error.what());
      std::this_thread::sleep_for(code_of(error) == kFenced ? 5ms : kLoggerPoll);
    }
  }
  stream_.lose();
  setup_.on_change();
}

bool Logger::await_promotion() {
  const auto progress = stream_.progress();
  if (!progress.speculative) return true;
  if (disk_.phase() == DiskPhase::kParent) {
    stream_.promote(Clock::now());
    return true;
  }
  if (progress.overfull) setup_.force_collapse();
  stream_.for_logger.wait(kLoggerPoll);
  return false;
}

/// Taking a connection sets the dirty bit, so an idle parent that was fenced does without.
bool Logger::await_work() {
  const auto progress = stream_.progress();
  const auto stored = stored_state();
  if (!stored || stored->protection != progress.protection || !progress.all_logged() ||
      finishing_) {
    return true;
  }
  waiting_since_ = Clock::time_point::max();
  stream_.for_logger.wait(kLoggerPoll);
  return false;
}

LogHeader Logger::claim(WriteLog& log) {
  LogHeader header = log.header();
  LogState& mine = setup_.state;
  if (header.text == setup_.found.text && header.head == setup_.found.head) {
    log.rewrite(header, mine, header.tail, header.head);
  }
  // A change of its own may have been reported as failed.
  mine.protection = header.state.protection;
  const auto progress = stream_.progress();
  if (header.state != mine || header.head < progress.logged || header.head > progress.head) {
    fail(ESTALE, "the write log has been taken over, by another host or the other site");
  }
  stream_.on_logged(header.head);
  store(log, header, mine.protection);
  return header;
}

void Logger::store(WriteLog& log, LogHeader& header, Protection protection) {
  LogState state = header.state;
  state.protection = protection;
  if (state != header.state) log.set_state(header, state);
  const MutexLock lock(mutex_);
  stored_ = state;
  stream_.for_shipper.raise();
}

void Logger::append(WriteLog& log, LogHeader header) {
  InFlight appends(&stream_.for_logger);
  for (bool settled = false;;) {
    check(appends.error(), "cannot append to the write log");
    const bool finishing = finishing_;
    const auto progress = stream_.progress();
    if (progress.lost || !disk_.writes_on(log.connection())) fail(kFenced, "it is fenced");
    if (std::exchange(settled, progress.settled) != progress.settled) setup_.on_change();
    if (progress.protection != header.state.protection) store(log, header, progress.protection);

    const std::size_t in_flight = appends.count();
    const std::uint64_t waiting = progress.accepted - progress.batched;
    if (in_flight == 0) waiting_since_ = Clock::time_point::max();
    if (header.head < progress.head && in_flight < kMaxLocalAppends) {
      const auto bytes = bytes_of(stream_.batches(header.head, progress.head, kMaxBatchBytes));
      const Position start = std::exchange(header.head, header.head + bytes.length());
      if (in_flight == 0) waiting_since_ = Clock::now();
      header.tail = progress.tail;
      log.append(header, start, bytes, header.tail, appends.add([this, end = header.head] {
        waiting_since_ = Clock::now();
        stream_.on_logged(end);
      }));
    } else if (waiting > 0 && !progress.is_full() &&
               in_flight < (waiting < kMaxWriteBytes ? kMaxSmallLocalAppends : kMaxLocalAppends)) {
      // The heads are read after these writes were issued, and before they complete.
      stream_.cut(progress.accepted, disk_.size_bytes(), setup_.members.heads());
    } else if (finishing && in_flight == 0) {
      if (setup_.ends_log && progress.tail == header.head) return log.end(header);
      return log.trim(header, progress.tail);
    } else {
      stream_.for_logger.wait(settled ? kLoggerPoll : 10ms);
    }
  }
}

}  // namespace specreds::commit
