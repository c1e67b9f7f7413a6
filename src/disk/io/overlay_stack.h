// The disk as its user sees it: the image, with the overlays of some generations on top.
#pragma once

#include <list>
#include <optional>
#include <unordered_map>
#include <vector>

#include "disk/io/link.h"
#include "disk/io/object_io.h"
#include "disk/io/read_merger.h"
#include "disk/store/object_set.h"

namespace specreds {

enum class Operation { kRead, kWrite, kZero };

/// The part of a request that falls in one span.
struct Piece {
  Operation operation = Operation::kRead;
  Span span;
  char* target = nullptr;  ///< For kRead.
  ceph::bufferlist data;   ///< For kWrite.
};

struct Layer {
  std::uint64_t generation = 0;
  ObjectSet candidates;  ///< Every object that has an overlay, and perhaps more.
};

/// Decides where each piece goes, and starts the work on each object in the order given. It knows
/// nothing of fences or permissions. For tasks only; `done` runs as a later task.
class OverlayStack {
 public:
  /// Beyond about `index_bytes` it forgets extent maps, and loads them again when it needs them.
  explicit OverlayStack(std::size_t index_bytes) : index_bytes_(index_bytes) {}

  /// Nothing may be in flight.
  void use(Link* link) { link_ = link; }
  /// `layers` is oldest first. While `speculating`, every write goes to the last one. Otherwise a
  /// write goes to its object's newest overlay, or to the image if it has none.
  void set_layers(std::vector<Layer> layers, bool speculating);
  void stop_speculating() { speculating_ = false; }
  void set_image_bytes(std::uint64_t bytes) { image_bytes_ = bytes; }

  void submit(Piece piece, Done done);
  /// `done` also learns whether the object had any overlay.
  void fold(std::uint64_t object, std::function<void(int, bool)> done);

  /// Sends the writes that are waiting for more to join them. Call it now and then, in case the
  /// rest of their burst is stuck.
  void stop_collecting();

  [[nodiscard]] const std::vector<Layer>& layers() const { return layers_; }

 private:
  struct Job {
    std::optional<Piece> piece;  // None for a fold.
    Done done;
  };
  struct Write {
    cls::Extent extent;
    ceph::bufferlist data;
    Done done;
  };
  struct Object {
    std::vector<Overlay> overlays;  // What is known to be stored; oldest first.
    bool loaded = false;            // Cleared when a failure leaves the stored state unknown.
    bool exclusive = false;         // A load, fold or fill is under way.
    std::uint32_t running = 0;
    std::uint32_t batches_in_flight = 0;
    std::vector<Write> gathered;  // They count as running, and go out together.
    std::list<Job> waiting;
  };

  void advance(std::uint64_t number);
  void load(std::uint64_t number, Object& object);
  void start_fold(std::uint64_t number, Object& object, Done done);
  void start_fill(std::uint64_t number, Object& object);
  void start_piece(Object& object, Piece piece, Done done);
  void send_gathered(std::uint64_t number, Object& object);
  void send_to_base(Piece& piece, Done done);
  void fail_waiting(Object& object, int result);
  void limit_memory();

  [[nodiscard]] bool is_candidate(std::uint64_t number) const;
  [[nodiscard]] bool might_overflow(const Object& object) const;
  [[nodiscard]] ObjectView view(std::uint64_t number, const Object& object) const;

  std::size_t index_bytes_;
  std::size_t growth_bytes_ = 0;
  std::size_t overlay_writes_ = 0;           // Gathered or in flight.
  std::optional<std::uint64_t> collecting_;  // It has gathered writes, and none in flight.
  Link* link_ = nullptr;
  ReadMerger base_reads_{
      [this](std::uint64_t offset, std::uint32_t length, char* target, Done done) {
        link_->base.read(offset, length, target, std::move(done));
      }};
  std::uint64_t image_bytes_ = 0;
  std::vector<Layer> layers_;
  bool speculating_ = false;
  std::unordered_map<std::uint64_t, Object> objects_;  // Those with overlays or with work.
};

}  // namespace specreds
