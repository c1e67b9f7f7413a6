// Which application a container runs, as far as its command, variables, processes and files show.
#pragma once

#include "adopt/draft.h"
#include "adopt/sources.h"

namespace specreds::adopt {

class Application {
 public:
  /// `processes` are the command lines of what runs in it now.
  Application(const Json& container, const std::vector<Source>& sources,
              const Words& processes = {});

  /// 0 if it is not known.
  [[nodiscard]] std::uint16_t port() const;
  /// For a database that is known, fills in [service.probe] and returns true.
  bool draft_probe(Draft& draft) const;
  /// Then killing it would lose data.
  [[nodiscard]] bool saves_as_it_stops() const;
  /// Then stopping it would.
  [[nodiscard]] bool is_only_in_memory() const;
  /// Each says how a failover could lose a write that was acknowledged.
  [[nodiscard]] std::vector<std::string> hazards() const;

 private:
  enum class Kind { kUnknown, kPostgres, kMysql, kRedis };

  void read_settings(const std::string& text);
  void read_arguments(const Words& words);
  void note(std::string name, std::string value);
  [[nodiscard]] std::string setting(const std::string& name, const std::string& usual = {}) const;
  /// The first that is set, directly or in the file that NAME_FILE names.
  [[nodiscard]] std::string variable(const Words& names) const;
  [[nodiscard]] bool has_file(std::string_view ending) const;

  const std::vector<Source>& sources_;
  std::map<std::string, std::string> environment_;
  std::map<std::string, std::string> settings_;
  Kind kind_ = Kind::kUnknown;
};

}  // namespace specreds::adopt
