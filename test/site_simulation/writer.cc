#include "test/site_simulation/writer.h"

#include "replica/join.h"

namespace specreds::site_simulation {
namespace {

/// So that a few writes during a cut are enough to need a new copy.
constexpr std::uint64_t kMostLagBytes = 3U << 12;
constexpr std::uint64_t kAnyBytes = kLogBytes;

}  // namespace

Writer::Writer(World& world, std::size_t site, std::size_t member)
    : Client(world, site, "writer "), member_(member) {
  for (std::size_t other = 0; other < world.members; ++other) {
    if (other != member) others_.push_back(other);
  }
  spawn([this] {
    try {
      start();
    } catch (const Error&) {
      kill();
    }
  });
}

void Writer::start() {
  // A super and its collapse, which the other simulation has.
  Image image;
  send_as(world_.sites[home].images[member_].writer = id_, member_, {},
          [&, wake = waker()](int, const Image& after) {
            image = after;
            wake();
          });
  block();
  const LogHeader found = image.header();
  if (found.state.role != SiteRole::kActive || image.writer != id_) return kill();
  mine_ = state_to_claim(found, world_.mode, world_.nonce());
  std::vector<Batch> batches;
  for (const auto& batch : *image.ring) batches.push_back(*batch);
  stream_.emplace(Stream::Setup{world_.mode, others_.size(), false, mine_.protection, found.tail,
                                std::move(batches), kMostLagBytes, [this] { return now(); }});
  last_ = world_.history.identify(image.content_at(found.head), "a primary's disk");
  if (!is_fenced()) knowledge_ = world_.history.on_start(member_, mine_.term, last_);
  world_.trace("{}: starts {} at site {} from write {}", name, World::name_of(member_), home,
               last_);
  spawn([this] { serve(); });
  spawn([this] { keep_applying(); });
  spawn([this] { keep_watching(); });
  spawn([this] { ship(); });
  log(found);
  // The driver takes a moment to kill the container.
  stream_->lose();
  kill();
}

bool Writer::is_fenced() const {
  return world_.sites[home].images[member_].writer != id_;
}

bool Writer::is_well_since(Time moment) {
  if (!is_alive() || !stream_ || replied_ < moment) return false;
  const std::string state = stream_->replication(now()).state;
  return state == "protected" || state == "trailing";
}

void Writer::serve() {
  for (;; sleep(world_.between(0ms, world_.chance(50) ? 40ms : 1500ms))) {
    if (!stored_) continue;  // It is held until then.
    if (world_.chance(75)) {
      const std::size_t cell = world_.below(kCells);
      const WriteId write = world_.history.add(last_, cell, mine_.term, knowledge_);
      if (!is_fenced()) world_.history.on_write(member_, last_, write);
      last_ = write;
      world_.trace("{}: write {}", name, write);
      stream_->accept(write_of(cell, write), [this, write](int result) {
        if (result < 0) return;
        knowledge_[member_] = write;
        if (!is_pipelined(world_.mode)) reply(knowledge_);
      });
    }
    if (!is_pipelined(world_.mode)) continue;
    if (!others_.empty()) tell_member();
    stream_->when_safe([this, shown = knowledge_] {
      if (!is_fenced()) world_.on_packet(mine_.term);
      reply(shown);
    });
  }
}

void Writer::tell_member() {
  stream_->when_active([this, news = knowledge_] {
    if (!is_fenced()) world_.on_packet(mine_.term);
    Writer* other = world_.sites[home].primaries[others_[world_.below(others_.size())]];
    if (other != nullptr && other->stored_ && other->mine_.term == mine_.term) {
      learn(other->knowledge_, news);
    }
  });
}

void Writer::reply(const Knowledge& shown) {
  replied_ = now();
  const std::string state = stream_->replication(now()).state;
  world_.trace("{}: replies with {} {} {}, {}", name, shown[0], shown[1], shown[2], state);
  // Another member may have stopped waiting, which this one's status does not show at once.
  const bool is_promised = world_.is_lossless() || (state == "protected" && others_.empty());
  world_.history.on_reply(shown, mine_.term, is_promised);
  check_status(is_promised);
}

void Writer::check_status(bool is_promised) {
  const bool vouches = is_promised && is_protected() && !is_fenced() && !world_.lost_a_site &&
                       world_.sites[away()].images[0].log.state.term <= mine_.term;
  if (vouches) world_.history.promise_all_replies();
  const std::string objection = world_.check_replicas(away());
  if (vouches && !objection.empty()) throw Violation("the status says protected, but " + objection);
}

void Writer::log(const LogHeader& found) {
  for (; !stream_->progress().lost && !is_fenced(); sleep(50ms)) {
    try {
      LogHeader header = call_as(id_, member_, {}).header();
      if (header.exists() == found.exists() && header.state == found.state &&
          header.head == found.head) {
        header = call_as(id_, member_, [header, state = mine_](Image& image) {
                   return image.rewrite(header, state, header.tail, header.head);
                 }).header();
      }
      mine_.protection = header.state.protection;
      const auto progress = stream_->progress();
      if (header.state != mine_ || header.head < progress.logged || header.head > progress.head) {
        return;
      }
      stream_->on_logged(header.head);
      store(header, mine_.protection);
      append(header);
    } catch (const Error&) {
      continue;
    }
  }
}

void Writer::store(LogHeader& header, Protection protection) {
  LogState state = header.state;
  state.protection = protection;
  if (state != header.state && world_.sabotage != Sabotage::kProtectionNotStored) {
    call_as(id_, member_,
            [seen = header.state, state](Image& image) { return image.set_state(seen, state); });
  }
  stored_ = state;
  if (world_.sabotage != Sabotage::kProtectionNotStored) header.state = state;
  stream_->for_shipper.raise();
}

void Writer::append(LogHeader header) {
  struct Appends {
    std::size_t count = 0;
    bool failed = false;
  };
  const auto appends = std::make_shared<Appends>();
  while (!appends->failed || appends->count > 0) {
    const auto progress = stream_->progress();
    if (progress.lost) return;
    if (appends->failed) {
      wait(stream_->for_logger, 10s);
    } else if (progress.protection != stored_->protection) {
      store(header, progress.protection);
    } else if (header.head < progress.head) {
      const BatchList batches = stream_->batches(header.head, progress.head, kAnyBytes);
      header.head = progress.head;
      ++appends->count;
      send_as(
          id_, member_,
          [seen = header.state, batches, tail = progress.tail](Image& image) {
            return image.append(seen, batches, tail);
          },
          [this, appends, end = header.head](int result, const Image&) {
            --appends->count;
            appends->failed |= result < 0;
            if (result == 0) stream_->on_logged(end);
            stream_->for_logger.raise();
          });
    } else if (progress.accepted > progress.batched && appends->count < 2) {
      auto causes = heads();
      if (world_.sabotage == Sabotage::kNoCauses) causes.clear();
      stream_->cut(progress.accepted, kCells * kCellBytes, std::move(causes));
    } else {
      wait(stream_->for_logger, 10s);
    }
  }
}

std::vector<Dependency> Writer::heads() {
  std::vector<Dependency> heads;
  for (const std::size_t other : others_) {
    const LogHeader header = call(home, other).log;
    heads.push_back({World::name_of(other), header.is_paired() ? header.head : 0});
  }
  return heads;
}

void Writer::keep_applying() {
  for (;; wait(stream_->for_applier, 1s)) {
    const auto progress = stream_->progress();
    if (progress.applied == progress.logged || !stored_) continue;
    try {
      apply_as(id_, member_, stream_->batches(progress.applied, progress.logged, kAnyBytes), false);
      stream_->on_applied(progress.logged);
    } catch (const Error&) {
      continue;
    }
  }
}

void Writer::keep_watching() {
  for (Time next_review;;) {
    try {
      if (const auto replies = stream_->unstamped_replies()) {
        std::vector<Position> positions;
        for (const Dependency& head : heads()) {
          positions.push_back(world_.sabotage == Sabotage::kRepliesIgnoreGroup ? 0 : head.position);
        }
        stream_->stamp(*replies, positions);
      } else {
        wait(stream_->for_group, 800ms);
      }
      if (now() < next_review) continue;
      next_review = now() + 750ms;
      if (call(home, member_).log.state.role != SiteRole::kActive) stream_->lose();
      stream_->review(now(), world_.patience);
    } catch (const Error&) {
      continue;
    }
  }
}

void Writer::ship() {
  for (;; sleep(500ms)) {
    while (!stored_) wait(stream_->for_shipper, 1s);
    std::shared_ptr<Session> session;
    try {
      const LogHeader replica = join();
      session.reset(new Session{Sender(*stream_, replica, others_.size()), replica.state});
      for (bool was_protected = false; session->error == 0;) {
        const auto request = session->sender.next(stored_->protection, now());
        if (!std::exchange(was_protected, is_protected()) && was_protected)
          check_status(others_.empty());
        auto from = session->sender.copy_from();
        if (world_.sabotage == Sabotage::kNoSettling && !replica.state.whole_from) from = 0;
        if (from && !session->is_copying) {
          session->is_copying = true;
          if (*from > 0) world_.note("copies resumed");
          spawn([this, session, from] { copy(*session, *from); });
        }
        if (request) {
          dispatch(session, *request);
        } else {
          wait(stream_->for_shipper, 600ms);
        }
      }
    } catch (const Error& error) {
      world_.trace("{}: {}", name, error.what());
      if (error.code() == ESTALE) stream_->lose();
    }
    if (session) session->error = -ECANCELED;
  }
}

LogHeader Writer::join() {
  Join join(*stream_, *stored_, !others_.empty(), world_.nonce());
  for (std::uint64_t snapshot = 0;;) {
    const LogHeader header = call(away(), member_).header();
    LogHeader shown = header;
    if (world_.sabotage == Sabotage::kClaimsIgnored) shown.state.claim = 0;
    const Step step = join.next(shown, snapshot);
    Operation operation;
    switch (step.kind) {
      case Step::Kind::kDone:
        return header;
      case Step::Kind::kSetState:
        operation = [=](Image& image) { return image.set_state(header.state, step.state); };
        break;
      case Step::Kind::kRewrite:
        operation = [=](Image& image) {
          return image.rewrite(header, step.state, step.position, step.position);
        };
        break;
      case Step::Kind::kFindSnapshot:
        snapshot = call(away(), member_).snapshot;
        continue;
      case Step::Kind::kRemoveSnapshot:
        operation = [id = step.snapshot](Image& image) { return image.drop_snapshot(id); };
        break;
      case Step::Kind::kTakeSnapshot:
        if (world_.sabotage == Sabotage::kNoSnapshot) continue;
        call(away(), member_, [this](Image& image) { return image.take_snapshot(world_.nonce()); });
        snapshot = call(away(), member_).snapshot;
        if (snapshot == 0) fail(ECANCELED, "someone has removed the snapshot");
        continue;
      default:
        throw Error(step.code, step.reason);
    }
    LogHeader after = call(away(), member_, operation).header();
    if (step.is_last) return after;
  }
}

void Writer::dispatch(const std::shared_ptr<Session>& session, const Sender::Request& request) {
  using Kind = Sender::Request::Kind;
  auto answer = [this, session, request](int result, const Image& after) {
    Sender::Request answered = request;
    if (world_.sabotage == Sabotage::kNoLease) answered.sent += 1min;
    // A shipper waits for its requests before it joins again, and this one does not.
    if (session->error != 0) return;
    if (result == 0 && !session->sender.on_answer(answered, after.log, now())) result = -ECANCELED;
    session->error = result;
    stream_->for_shipper.raise();
  };
  const LogState seen = session->state;
  switch (request.kind) {
    case Kind::kAppend: {
      const bool is_guarded = world_.sabotage != Sabotage::kAppendsUnguarded;
      auto append = [=, batches = request.batches](Image& image) {
        return image.append(is_guarded ? seen : image.log.state, batches, std::nullopt);
      };
      return send(away(), member_, append, answer);
    }
    case Kind::kPoll:
      return send(away(), member_, {}, answer);
    case Kind::kPollMember:
      return send(away(), others_.at(request.number), {}, answer);
    case Kind::kNoteCopied:
      return send(
          away(), member_, [=](Image& image) { return image.note_copied(seen, request.number); },
          answer);
    case Kind::kMarkWhole: {
      const Image after =
          call(away(), member_, [=](Image& image) { return image.set_state(seen, request.state); });
      session->state = request.state;
      return answer(0, after);
    }
    case Kind::kRemoveSnapshot:
      return send(
          away(), member_, [=](Image& image) { return image.drop_snapshot(request.number); },
          [](int, const Image&) {});
  }
}

void Writer::copy(Session& session, std::uint64_t object) {
  try {
    const Content theirs = call(away(), member_).content;
    const Content ours = call(home, member_).content;
    for (; object < kObjects; ++object) {
      const std::size_t first = object * kCellsPerObject;
      auto is_as_theirs = [&](const Content& content) {
        return std::equal(&content[first], &content[first] + kCellsPerObject, &theirs[first]);
      };
      auto begin = [&] {
        return stream_->begin_copy(first * kCellBytes, (first + kCellsPerObject) * kCellBytes);
      };
      std::vector<Write> content;
      if (!is_as_theirs(ours)) {
        std::uint64_t ticket = begin();
        const Content read = call_as(id_, member_, {}).content;
        sleep(world_.between(0ms, 600ms));
        if (session.error != 0) return;
        for (auto cell = first; !is_as_theirs(read) && cell < first + kCellsPerObject; ++cell) {
          content.push_back(write_of(cell, read[cell]));
        }
        if (world_.sabotage == Sabotage::kCopyOverwrites) ticket = stream_->begin_copy(0, 0);
        stream_->end_copy(ticket, content);
      }
      session.sender.on_copied(object + 1, content.size() * kCellBytes);
    }
    session.sender.on_copy_ended();
  } catch (const Error& error) {
    session.error = -error.code();
  }
  stream_->for_shipper.raise();
}

}  // namespace specreds::site_simulation
