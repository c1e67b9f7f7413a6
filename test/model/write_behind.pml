/*
 * A held backup's writes, which complete in memory and reach its overlays later, for spin.
 * The application writes a block, flushes, and writes the record that commits it, again and again.
 * The release and a crash may each come at any moment. Whether the generation is promoted plays no
 * part: anyone may promote it, or open it again, in whatever state a crash has left it.
 *
 * It has no reads and no writes that overlap; test/recovery/ tries those on the code.
 *
 * The properties: what is stored is always what a power cut could have left, and no client hears of
 * a write that is not stored.
 *
 * Each of these breaks one, and check.sh expects spin to say so:
 *   -DNO_BARRIER -DRELEASE_BEFORE_DRAIN -DOVERTAKE -DGO_ON_AFTER_ERROR
 */
#define WRITES 6
#define NONE 255

/* Even writes are blocks, and each odd one commits the block before it. */
byte batch_of[WRITES] = NONE;
bool stored[WRITES];
byte open_batch, sent_batch, completed;
bool ending, released, failed;

#define WAITS(w) (batch_of[w] != NONE)
#define IN(w, b) (batch_of[w] == b)
#define DRAINED !(WAITS(0) || WAITS(1) || WAITS(2) || WAITS(3) || WAITS(4) || WAITS(5))
#define BATCH_ENDED(b) !(IN(0, b) || IN(1, b) || IN(2, b) || IN(3, b) || IN(4, b) || IN(5, b))

inline store(w) {
  stored[w] = true;
  assert(w % 2 == 0 || stored[w - 1])
}

active proctype Application() {
  do
  :: completed < WRITES ->
     if
     :: d_step { !ending && !failed; batch_of[completed] = open_batch; completed++ }
     :: d_step {
#ifndef OVERTAKE
          DRAINED &&
#endif
          ending && !failed;
          store(completed);
          completed++
        }
     fi;
#ifndef NO_BARRIER
     open_batch = open_batch + completed % 2
#endif
  :: d_step { released && completed > 0; assert(stored[completed - 1]) }
  od
}

/* One for each write, since Ceph takes those of a batch in any order. */
active [WRITES] proctype Request() {
  byte w = _pid - 1;
  if
  :: d_step { IN(w, sent_batch); store(w); batch_of[w] = NONE }
  :: d_step { IN(w, sent_batch); failed = true; batch_of[w] = NONE }
  fi
}

active proctype Sender() {
  do
  :: d_step {
#ifndef GO_ON_AFTER_ERROR
       !failed &&
#endif
       BATCH_ENDED(sent_batch) && sent_batch < open_batch;
       sent_batch++
     }
  od
}

active proctype Release() {
  ending = true;
  d_step {
#ifndef RELEASE_BEFORE_DRAIN
    DRAINED &&
#endif
    !failed;
    released = true
  }
}
