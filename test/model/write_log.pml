/*
 * The write log, for spin. A ring of two batches, an image of two cells, a replica's log, and three
 * writers, each of which takes over at any moment while the earlier ones go on. Appends land in any
 * order. Any process may stop for good at any step, which is a crash.
 *
 * The properties: a new writer finds the disk as the log's batches left it, the log has whatever was
 * acknowledged, and the replica is a prefix of the log.
 *
 * Each of these breaks one, and check.sh expects spin to say so:
 *   -DNO_FENCE -DNO_HEAD_CHECK -DTRIM_EARLY -DSHIP_EARLY -DOVERRUN
 */
#define WRITERS 3
#define POSITIONS 3
#define RING 2
#define CELL(position) ((position) % 2)

byte writer, tail, head, ring[RING], image[2];
byte replica_head;
byte logged_value[POSITIONS]; /* Only the properties use it. */

#ifdef NO_FENCE
#define UNFENCED true
#else
#define UNFENCED (writer == me)
#endif
#ifdef NO_HEAD_CHECK
#define IS_NEXT(position) true
#else
#define IS_NEXT(position) (head == position)
#endif
#ifdef TRIM_EARLY
#define NEEDED logged
#else
#define NEEDED applied
#endif
#ifdef SHIP_EARLY
#define SHIPPABLE cut
#else
#define SHIPPABLE logged
#endif
#ifdef OVERRUN
#define HAS_ROOM true
#else
#define HAS_ROOM (cut - NEEDED < RING)
#endif

/* A batch is cut, sent, has landed, and then is done with. */
#define SENT 1
#define LANDED 2

inline append(position) {
  stage[position] == SENT && UNFENCED && IS_NEXT(position);
  ring[position % RING] = batch[position];
  logged_value[position] = batch[position];
  tail = tail_sent[position];
  head = position + 1;
  tail_sent[position] = 0;
  stage[position] = LANDED
}

/* A round writes the last batch of each cell, in any order. */
inline write_cell(cell) {
  round[cell] != 0 && UNFENCED;
  image[cell] = round[cell];
  round[cell] = 0
}

proctype Writer(byte me) {
  byte batch[POSITIONS], stage[POSITIONS], tail_sent[POSITIONS], round[2], found[2], due[2];
  byte applied, round_end, logged, cut, p;

  d_step { writer == me - 1; writer = me }
  d_step {
    UNFENCED;
    applied = tail; round_end = tail; logged = head; cut = head;
    found[0] = image[0]; found[1] = image[1];
    for (p : 0 .. POSITIONS - 1) {
      if
      :: p >= tail && p < head -> batch[p] = ring[p % RING]; found[CELL(p)] = batch[p]
      :: else
      fi;
      if
      :: p < head -> assert(logged_value[p] != 0); due[CELL(p)] = logged_value[p]
      :: else
      fi
    }
    assert(found[0] == due[0] && found[1] == due[1]);
    found[0] = 0; found[1] = 0; due[0] = 0; due[1] = 0; p = 0
  }
  do
  :: d_step {
       cut < POSITIONS && HAS_ROOM;
       batch[cut] = me * POSITIONS + cut; stage[cut] = SENT; tail_sent[cut] = NEEDED; cut++
     }
  :: d_step { append(0) }
  :: d_step { append(1) }
  :: d_step { append(2) }
  :: d_step {
       logged < cut && stage[logged] == LANDED;
       assert(logged < head && logged_value[logged] == batch[logged]);
       stage[logged] = 0; logged++
     }
  :: d_step {
       applied == round_end && applied < logged;
       do
       :: round_end < logged -> round[CELL(round_end)] = batch[round_end]; round_end++
       :: else -> break
       od;
       skip
     }
  :: d_step { UNFENCED && head == cut && tail < NEEDED; tail = NEEDED }
  :: d_step { write_cell(0) }
  :: d_step { write_cell(1) }
  :: d_step { applied < round_end && round[0] == 0 && round[1] == 0; applied = round_end }
  :: d_step {
       replica_head < SHIPPABLE && batch[replica_head] != 0;
       assert(logged_value[replica_head] == batch[replica_head]);
       replica_head++
     }
  od
}

init {
  byte i;
  atomic {
    for (i : 1 .. WRITERS) { run Writer(i) }
    i = 0
  }
}
