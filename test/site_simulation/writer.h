// A primary: an application, and the real Stream, Join and Sender. Each thread does what its
// namesake in src/commit/ does, with the model in place of Ceph.
#pragma once

#include "replica/sender.h"
#include "test/site_simulation/world.h"

namespace specreds::site_simulation {

class Writer : public Client {
 public:
  Writer(World& world, std::size_t site, std::size_t member);

  /// Whether its replica is as it should be, and it has answered a client since `moment`.
  bool is_well_since(Time moment);

 private:
  /// What a shipper has until a request fails. Answers may come later.
  struct Session {
    Sender sender;
    LogState state;
    int error = 0;
    bool is_copying = false;
  };

  void start();
  [[nodiscard]] bool is_fenced() const;
  void reply(const Knowledge& shown);
  bool is_protected() { return stream_->replication(now()).state == "protected"; }
  /// If it says protected, the replica must have all that any client has heard of.
  void check_status(bool is_promised);
  void serve();
  void tell_member();

  void log(const LogHeader& found);
  void store(LogHeader& header, Protection protection);
  void append(LogHeader header);
  std::vector<Dependency> heads();
  void keep_applying();
  void keep_watching();

  void ship();
  LogHeader join();
  void dispatch(const std::shared_ptr<Session>& session, const Sender::Request& request);
  void copy(Session& session, std::uint64_t object);

  const std::size_t member_;
  const std::uint64_t id_ = world_.nonce();
  std::vector<std::size_t> others_;
  std::optional<Stream> stream_;
  LogState mine_;
  std::optional<LogState> stored_;
  WriteId last_ = 0;
  Knowledge knowledge_{};
  Time replied_;
};

}  // namespace specreds::site_simulation
