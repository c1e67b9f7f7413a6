/*
 * The storage protocol, for spin. One data object, its overlays and the header; a first parent and
 * two generations of children, the second stacked on the first; two monitors that do not coordinate.
 *
 * Each placement group learns of a fence only from a request that carries a newer OSD map, or at
 * some later moment. Any process may stop for good at any step, which is a crash.
 *
 * The properties: whoever serves clients reads the last value that anyone acknowledged, and a child
 * is promoted only with the image's size, which a stock client may change at any moment.
 *
 * Each of these breaks it, and check.sh expects spin to say so:
 *   -DNO_FENCE -DNO_DIRTY_BIT -DNO_MAP_WAIT -DNO_COLLOCATION -DFOLD_NEWEST_FIRST -DNO_SIZE_CHECK
 */
#define GENERATIONS 2
#define MAX_VALUE 3
#define NOBODY 255

#define HEADER 0
#define DATA 1
#ifdef NO_COLLOCATION
#define OVERLAYS 2
#else
#define OVERLAYS DATA
#endif

/* Ceph. Instance i has the connections 3i to 3i+2. */
byte epoch = 1;
byte group_epoch[3];
byte fenced_at[3 * (GENERATIONS + 1)];
byte base = 1;
bit size;
byte overlay[GENERATIONS + 1]; /* 0: there is none */

/* The tracker. Instance g is generation g's child. */
byte generation, parent, writer, fence_address;
bool may_write = true, speculating, sealed, dirty, child_open;
bool promoted[GENERATIONS + 1];
bit sealed_size;

byte acknowledged = 1;

/* Sets `ok`. Call it inside a d_step, together with the request's effect. */
inline request(group) {
  group_epoch[group] = (known_epoch > group_epoch[group] -> known_epoch : group_epoch[group]);
  ok = fenced_at[connection] == 0 || fenced_at[connection] > group_epoch[group]
}

#define IS_LAYER(g) ((g) <= me && ((g) == me || promoted[g]))
#define TOP (IS_LAYER(2) && overlay[2] -> 2 : (IS_LAYER(1) && overlay[1] -> 1 : 0))
#define VIEW (TOP -> overlay[TOP] : base)
#define WRITTEN (as_child -> me : TOP)

proctype instance(byte me) {
  byte connection = 3 * me, known_epoch, memory, target;
  bool ok = true, writing = (me == 0), as_child = (me != 0);

  if
  :: me == 0 -> known_epoch = 1
  :: else ->
end_unborn:
    atomic { speculating && generation == me && sealed -> child_open = true };
#ifdef NO_MAP_WAIT
    known_epoch = 1;
#else
    known_epoch = epoch;
#endif
    /* Recovery may read the object, and may write it back to the overlay. */
    if
    :: skip
    :: d_step { request(DATA); memory = VIEW };
       if
       :: d_step { request(OVERLAYS); overlay[me] = (ok -> memory : overlay[me]) }
       :: skip
       fi
    fi;
end_racing:
    promoted[me] -> writing = true
  fi;

end_serving:
  do
  /* A read. The monitor cuts clients off a deposed primary; that is the simulation's business. */
  :: d_step {
       ok && parent == me -> request(DATA);
       assert(!ok || (VIEW == acknowledged && (memory == 0 || memory == acknowledged)))
     }
  /* A write, which a deposed primary may have had in flight. */
  :: d_step {
       ok && writing && acknowledged < MAX_VALUE ->
       if
       :: WRITTEN != 0 -> request(OVERLAYS)
       :: else -> request(DATA)
       fi;
       if
       :: ok && WRITTEN != 0 -> acknowledged++; overlay[WRITTEN] = acknowledged; memory = acknowledged
       :: ok && WRITTEN == 0 -> acknowledged++; base = acknowledged; memory = acknowledged
       :: else
       fi
     }
  /* A promoted child goes on making overlays for as long as it likes, or until it is bounced. */
  :: d_step { as_child -> as_child = false }
  /* The fold, one request at a time. */
  :: ok && writing && !as_child && TOP != 0 ->
     d_step { request(DATA); base = (ok -> VIEW : base) };
     do
     :: d_step {
          ok && TOP != 0 -> request(OVERLAYS);
#ifdef FOLD_NEWEST_FIRST
          target = TOP;
#else
          target = (IS_LAYER(1) && overlay[1] -> 1 : 2);
#endif
          overlay[target] = (ok -> 0 : overlay[target]); target = 0
        };
        assert(parent != me || VIEW == acknowledged)
     :: !ok || TOP == 0 -> break
     od
  /* Bounced: it reconnects, and may only read until the tracker allows more. */
  :: atomic {
       !ok && connection < 3 * me + 2 ->
       connection++; known_epoch = epoch; ok = true; writing = false; as_child = false
     }
  :: d_step {
       ok && !writing && parent == me -> request(HEADER);
       if
       :: ok ->
#ifndef NO_DIRTY_BIT
          dirty = speculating;
#endif
          writer = connection; may_write = true; writing = true
       :: else
       fi
     }
  od
}

#ifdef NO_SIZE_CHECK
#define SAME_SIZE true
#else
#define SAME_SIZE (sealed_size == size)
#endif

/* The monitors keep nothing that the tracker does not have, so each may finish the other's work. */
active [2] proctype monitor() {
  byte mine, address;
end:
  do
  :: d_step {
       !speculating && generation < GENERATIONS ->
       generation++; speculating = true; sealed = false; dirty = false; child_open = false;
       fence_address = (may_write -> writer : NOBODY)
     }
  :: atomic { speculating && !sealed -> mine = generation; address = fence_address };
#ifndef NO_FENCE
     d_step {
       if
       :: address != NOBODY && fenced_at[address] == 0 -> epoch++; fenced_at[address] = epoch
       :: else
       fi
     };
#endif
     d_step {
       group_epoch[HEADER] = epoch;
       if
       :: speculating && generation == mine ->
          sealed_size = (sealed -> sealed_size : size);
          sealed = true; may_write = may_write && writer != address
       :: else
       fi;
       mine = 0; address = 0
     }
  :: d_step {
       speculating && sealed && child_open && !dirty && SAME_SIZE ->
       assert(sealed_size == size);
       speculating = false; promoted[generation] = true;
       parent = generation; writer = 3 * generation; may_write = true
     }
  :: d_step { speculating -> speculating = false }
  od
}

init {
  atomic { run instance(0); run instance(1); run instance(2) };
end:
  do
  :: d_step { group_epoch[DATA] < epoch -> group_epoch[DATA]++ }
  :: d_step { size == 0 -> size = 1 }
  od
}
