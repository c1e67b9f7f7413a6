/*
 * The class's transactions, sent as stock operations, for spin.
 *
 * The header: a client reads it, decides, and writes under guards. Meanwhile others call the class,
 * and stock librbd locks, resizes, sets an operation feature and removes the image. The property: a
 * write that lands is what the class would have done at that moment. So more clients of this kind
 * would add nothing.
 *
 * An overlay: a child has three writes in flight, each guarded by the map that the one before it
 * leaves. Any may fail, or go through the class. The property: the map lists exactly the writes
 * whose bytes are stored.
 *
 * Each of these breaks it, and check.sh expects spin to say so:
 *   -DNO_RECORD_GUARD -DNO_LOCK_GUARD -DNO_KEY_GUARD -DNO_EXISTS -DNO_MAP_GUARD -DNO_EXCLUSIVE_CREATE
 */
mtype = { idle, begun, sealed, dirty, promoted, seal, attach, collapse };

typedef Header {
  mtype record = idle;
  bit sealed_size, size, lock, our_feature, other_feature
}

Header stored;
bool exists = true;

inline copy(to, from) {
  to.record = from.record; to.sealed_size = from.sealed_size; to.size = from.size;
  to.lock = from.lock; to.our_feature = from.our_feature; to.other_feature = from.other_feature
}

/* In outline, rules.cc. */
inline apply(h, request) {
  h.record = (h.record == sealed && (h.lock || h.size != h.sealed_size) -> dirty : h.record);
  if
  :: request == seal && h.record == idle -> h.record = begun
  :: request == seal && h.record == begun -> h.record = sealed; h.sealed_size = h.size; h.lock = 0
  :: request == attach && h.record == sealed -> h.record = dirty
  :: request == collapse && h.record == sealed -> h.record = promoted; h.our_feature = 1
  :: request == collapse && h.record == dirty -> h.record = idle
  :: else
  fi
}

#define SAME_RECORD(a, b) (a.record == b.record && a.sealed_size == b.sealed_size)
#define SAME_KEYS(a, b) (a.size == b.size && a.our_feature == b.our_feature && a.other_feature == b.other_feature)

inline choose(request) {
  if
  :: request = seal
  :: request = attach
  :: request = collapse
  fi
}

proctype stock_sender() {
  Header seen;
  mtype request;
  bool guards;
  do
  :: atomic { exists -> choose(request); copy(seen, stored) };
     d_step {
       guards = true;
#ifndef NO_EXISTS
       guards = guards && exists;
#endif
#ifndef NO_RECORD_GUARD
       guards = guards && SAME_RECORD(seen, stored);
#endif
#ifndef NO_LOCK_GUARD
       guards = guards && seen.lock == stored.lock;
#endif
#ifndef NO_KEY_GUARD
       guards = guards && SAME_KEYS(seen, stored);
#endif
       if
       :: guards ->
          apply(seen, request);
          apply(stored, request);
          assert(exists && SAME_RECORD(seen, stored) && seen.our_feature == stored.our_feature);
          /* Both features are bits of one key, which is written whole. */
          assert(!seen.our_feature || seen.other_feature == stored.other_feature)
       :: else
       fi
     }
  od
}

proctype others() {
  mtype request;
  do
  :: atomic { exists -> choose(request); apply(stored, request); request = 0 }
  :: d_step { exists -> stored.lock = 1 }
  :: d_step { exists -> stored.size = 1 - stored.size }
  :: d_step { exists -> stored.other_feature = 1 - stored.other_feature }
  :: exists = false
  od
}

/* Sets of writes, a bit for each. An empty map is an overlay that does not exist. */
byte map, bytes, expected;

proctype overlay_write(byte me) {
  byte guard;
  if
  :: d_step { map = map | me; bytes = bytes | me }
  :: do
     :: d_step { guard = expected; expected = expected | me };
        if
        :: break /* It fails, or bounces. */
        :: atomic {
             if
#ifdef NO_MAP_GUARD
             :: guard != 0 || map == 0 ->
#elif defined(NO_EXCLUSIVE_CREATE)
             :: guard == map || guard == 0 ->
#else
             :: guard == map ->
#endif
                map = guard | me; bytes = bytes | me;
                assert(map == bytes);
                break
             :: else
             fi
           };
           expected = map /* It loads the map again. */
        fi
     od
  fi
}

init {
  if
  :: atomic { run stock_sender(); run others() }
  :: atomic { run overlay_write(1); run overlay_write(2); run overlay_write(4) }
  fi
}
