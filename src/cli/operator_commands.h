// The `specreds` commands that look at or instruct the monitors, through RADOS. Each returns the
// exit status or throws Error.
#pragma once

#include <string>

namespace specreds::cli {

struct OperatorArguments {
  std::string config;
  std::string service;
  std::string host;
  bool json = false;
  bool watch = false;
  bool to_site = false;
  bool force = false;
  bool no_wait = false;
  unsigned wait_seconds = 600;
};

int show_status(const OperatorArguments& arguments);
int show_history(const OperatorArguments& arguments);
/// `verb` is pause, resume, switchover or failover.
int instruct(const std::string& verb, const OperatorArguments& arguments);

}  // namespace specreds::cli
