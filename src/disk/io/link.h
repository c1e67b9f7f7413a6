// Everything that an open disk has on one connection, and replaces when that is fenced.
#pragma once

#include "ceph/connection.h"
#include "ceph/fence_ledger.h"
#include "disk/io/base_image.h"
#include "disk/store/overlay_store.h"
#include "disk/store/tracker.h"

namespace specreds {

struct Link {
  Link(const Cluster& cluster, const ImageSpec& spec, const DiskOptions& options, Sequencer& owner,
       std::function<void()> on_header_change)
      : sequencer(owner),
        connection(cluster.connect(), spec, options.pool_id),
        base(connection, options, sequencer, std::move(on_header_change)),
        overlays(connection, base.info(), sequencer),
        tracker(connection, base.info()) {
    ledger_entry.open(connection.rados());
    if (options.snapshots.before) base.watch_snapshots(options.snapshots);
  }

  Sequencer& sequencer;
  LedgerEntry ledger_entry;  // Before the connection, to be destroyed after it.
  Connection connection;
  BaseImage base;
  OverlayStore overlays;
  Tracker tracker;
};

}  // namespace specreds
