// A small crash-consistent service: a table of values in SQLite, behind HTTP.
//
//   PUT /values/KEY   stores the body, and answers once that is durable
//   PUT /batch/COUNT  stores it that many times, each in a transaction of its own
//   GET /values/KEY   the value, or 404
//   GET /keys         every key, one to a line
//   GET /check        the result of SQLite's integrity check
//   GET /health
//
// With NEXT_TIER=IP:PORT in its environment, it passes each value on to there before it answers.
#include <sqlite3.h>

#include <csignal>
#include <iostream>
#include <optional>

#include <httplib.h>

namespace {

class Database {
 public:
  explicit Database(const char* path) {
    if (sqlite3_open(path, &handle_) != SQLITE_OK)
      throw std::runtime_error(sqlite3_errmsg(handle_));
    run("PRAGMA journal_mode = WAL");
    // With WAL, anything less acknowledges commits that a power cut would lose.
    run("PRAGMA synchronous = FULL");
    run("CREATE TABLE IF NOT EXISTS item (key TEXT PRIMARY KEY, value TEXT NOT NULL)");
  }

  /// The first column, with a line break between rows. Nothing if there is no row.
  std::optional<std::string> run(const char* sql, const std::vector<std::string>& parameters = {}) {
    const std::lock_guard lock(mutex_);
    sqlite3_stmt* raw = nullptr;
    int step = sqlite3_prepare_v2(handle_, sql, -1, &raw, nullptr);
    const std::unique_ptr<sqlite3_stmt, decltype(&sqlite3_finalize)> statement(raw,
                                                                               sqlite3_finalize);
    int index = 0;
    for (const std::string& text : parameters) {
      sqlite3_bind_text(raw, ++index, text.data(), static_cast<int>(text.size()), nullptr);
    }
    std::optional<std::string> rows;
    while (raw != nullptr && (step = sqlite3_step(raw)) == SQLITE_ROW) {
      rows = rows ? *rows + "\n" : "";
      const auto* text = reinterpret_cast<const char*>(sqlite3_column_text(raw, 0));
      rows->append(text, sqlite3_column_bytes(raw, 0));
    }
    if (step != SQLITE_DONE) throw std::runtime_error(sqlite3_errmsg(handle_));
    return rows;
  }

 private:
  std::mutex mutex_;
  sqlite3* handle_ = nullptr;
};

void serve(Database& database, int port) {
  httplib::Server server;
  server.set_payload_max_length(1 << 20);
  server.set_tcp_nodelay(true);
  server.new_task_queue = [] { return new httplib::ThreadPool(32); };
  const char* next_tier = std::getenv("NEXT_TIER");  // NOLINT(concurrency-mt-unsafe)
  server.Put("/values/(.+)", [&](const auto& request, auto& response) {
    database.run("REPLACE INTO item VALUES (?, ?)", {request.matches[1], request.body});
    if (next_tier == nullptr) return;
    httplib::Client next(next_tier);
    next.set_tcp_nodelay(true);
    const auto result = next.Put(request.path, request.body, "text/plain");
    if (!result || result->status != 200) response.status = 502;
  });
  server.Put(R"(/batch/(\d{1,5}))", [&](const auto& request, auto& /*response*/) {
    for (int left = std::stoi(request.matches[1]); left > 0; --left) {
      database.run("REPLACE INTO item VALUES (?, ?)",
                   {"batch-" + std::to_string(left), request.body});
    }
  });
  server.Get("/values/(.+)", [&](const auto& request, auto& response) {
    const auto value = database.run("SELECT value FROM item WHERE key = ?", {request.matches[1]});
    response.status = value ? 200 : 404;
    response.set_content(value.value_or(""), "text/plain");
  });
  for (const auto& [path, sql] : {std::pair{"/keys", "SELECT key FROM item"},
                                  {"/check", "PRAGMA integrity_check"},
                                  {"/health", "SELECT 'ok' FROM sqlite_schema LIMIT 1"}}) {
    server.Get(path, [&database, query = sql](const auto& /*request*/, auto& response) {
      response.set_content(database.run(query).value_or("") + "\n", "text/plain");
    });
  }
  if (!server.listen("0.0.0.0", port)) throw std::runtime_error("cannot listen");
}

}  // namespace

int main(int argc, char** argv) {
  // Every acknowledged value is durable, so there is nothing to finish.
  (void)std::signal(SIGTERM, [](int /*number*/) { _exit(0); });
  try {
    if (argc != 3) throw std::runtime_error("usage: sqlite-service FILE PORT");
    Database database(argv[1]);
    serve(database, std::stoi(argv[2]));
  } catch (const std::exception& error) {
    std::cerr << "sqlite-service: " << error.what() << '\n';
  }
  return 1;
}
