// What one probe found out.
#pragma once

namespace specreds {

enum class Finding {
  kReady,  ///< It serves, though it may have turned the probe down as only a ready server does.
  kAlive,  ///< It answered with an error that does not say whether it serves.
  // The misses.
  kNotServing,   ///< It said so itself.
  kErring,       ///< An HTTP 5xx, which the wrong path could cause too.
  kSilent,       ///< It accepted the connection, and gave no answer.
  kUnreachable,  ///< There was no connection.
  kFailed,       ///< An operator's command failed, which may be the command's own fault.
  kBlind,        ///< The probe could not run, which says nothing about the server.
};

}  // namespace specreds
