// How a primary's clients fare, as its route sees them: a second opinion on a missed probe.
#pragma once

namespace specreds {

enum class Clients {
  kUnknown,  ///< The route cannot tell.
  kCutOff,   ///< The route cannot open a connection to the primary.
  kUnasked,  ///< The route does not answer, so it could not be moved either.
  kIdle,     ///< It can connect, and no client has asked for anything.
  kIgnored,  ///< It can, and clients have asked, but none has had a reply.
  kServed,   ///< It can, and replies have gone to clients.
};

/// What a route has noticed while it was moved or checked.
struct RouteNews {
  bool partial = false;  ///< Some of it was left as it was, and may lead to an earlier primary.
  bool connections_fail = false;  ///< Since the time before.
};

}  // namespace specreds
