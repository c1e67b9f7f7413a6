#include "monitor/prober.h"

#include "base/error.h"

namespace specreds {
namespace {

/// A kTcp probe has no later step than the handshake at which to time out.
Verdict verdict_of_knock(int error) {
  if (error == 0) return {};
  return {error == ETIMEDOUT ? Finding::kUnreachable : finding_of(error),
          "cannot connect: " + errno_text(error)};
}

}  // namespace

void start_probe(const Scope& scope, ProbeRequest request, std::function<void(Verdict)> done) {
  // The other kinds use clients that block, and so need a worker.
  if (request.config->kind == ProbeKind::kTcp) {
    return scope.knock(request.endpoint.address, request.endpoint.port, request.config->timeout,
                       [done = std::move(done)](int error) { done(verdict_of_knock(error)); });
  }
  scope.offload(
      [asked = std::move(request)] {
        const InstanceName name{asked.endpoint.service, asked.endpoint.serial};
        return probe(*asked.config, asked.endpoint, {asked.engine.get(), name.str()});
      },
      [done = std::move(done)](const std::optional<Verdict>& verdict, const std::string& error) {
        done(verdict.value_or(Verdict{Finding::kBlind, error}));
      });
}

}  // namespace specreds
