// Everything that an open disk has on one connection, and replaces when that is fenced.
#pragma once

#include "disk/base_image.h"
#include "disk/connection.h"
#include "disk/fence_ledger.h"
#include "disk/overlay_store.h"
#include "disk/tracker.h"

namespace specreds {

struct Link {
  /// Opens by `id`, or by name if that is empty.
  Link(const Cluster& cluster, const ImageSpec& spec, const std::string& id, Sequencer& owner,
       std::function<void()> on_header_change, const SnapshotHooks& snapshots)
      : sequencer(owner),
        connection(cluster.connect(), spec),
        base(connection, id, sequencer, std::move(on_header_change)),
        overlays(connection, base.info(), sequencer),
        tracker(connection, base.info()) {
    ledger_entry.open(connection.rados());
    if (snapshots.before) base.watch_snapshots(snapshots);
  }

  Sequencer& sequencer;
  LedgerEntry ledger_entry;  // Before the connection, to be destroyed after it.
  Connection connection;
  BaseImage base;
  OverlayStore overlays;
  Tracker tracker;
};

}  // namespace specreds
