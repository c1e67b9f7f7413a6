/*
 * The promotion of a group, for spin. Two replicas; the active site, which may begin a new copy of
 * the second at any moment; two operators, and the standby's leader. A change applies only if the
 * record is still the one that was read, and may land at any later time. Any process may stop for
 * good at any step.
 *
 * The property: once any member is being promoted, all are whole.
 *
 * Each of these breaks it, and check.sh expects spin to say so:
 *   -DNO_CLAIMS -DFIRST_READ_FIRST -DRECORD_RETURNS
 */
#define MAX_CHANGES 3

/* A record, in one number. */
#define WHOLE 1
#define PROMOTING 2
#define COPY 4
#define CLAIM 32
#define COPY_OF(record) ((record) / COPY % 8)
#define CLAIM_OF(record) ((record) / CLAIM)
#define UNCLAIMED(record) ((record) % CLAIM)

short record[2] = WHOLE;
byte changes; /* Copies and withdrawals, so that there is an end. */

inline change(member, value) {
  d_step {
    if
    :: record[member] == seen[member] -> record[member] = value
    :: else
    fi;
    assert(!((record[0] | record[1]) & PROMOTING) || (record[0] & record[1] & WHOLE));
    seen[0] = 0; seen[1] = 0; i = 0
  }
}

inline read_group() {
#ifdef FIRST_READ_FIRST
  seen[0] = record[0]; seen[1] = record[1]
#else
  seen[1] = record[1]; seen[0] = record[0]
#endif
}

inline withdraw() {
  atomic { changes < MAX_CHANGES; changes++; i = (CLAIM_OF(seen[0]) != 0 -> 0 : 1) }
#ifdef RECORD_RETURNS
  change(i, UNCLAIMED(seen[i]))
#else
  change(i, UNCLAIMED(seen[i]) + COPY)
#endif
}

active proctype Copier() {
  short seen[2];
  bit i;
  do
  :: atomic {
       changes < MAX_CHANGES && record[1] < CLAIM && (record[1] & 3) == WHOLE;
       changes++; seen[1] = record[1]
     }
     change(1, seen[1] - WHOLE + COPY)
  :: atomic { record[1] < CLAIM && (record[1] & 3) == 0; seen[1] = record[1] }
     change(1, seen[1] + WHOLE)
  od
}

active [2] proctype Operator() {
  short seen[2];
  bit i;
  do
  :: read_group();
     if
     :: ((seen[0] | seen[1]) & PROMOTING) || !(seen[0] & seen[1] & WHOLE) -> break
     :: else
     fi;
     if
#ifndef NO_CLAIMS
     :: CLAIM_OF(seen[0]) == 0 -> change(0, seen[0] + CLAIM * (_pid + 2 * COPY_OF(seen[0])))
     :: CLAIM_OF(seen[0]) != 0 && CLAIM_OF(seen[1]) != CLAIM_OF(seen[0]) ->
        change(1, UNCLAIMED(seen[1]) + CLAIM * CLAIM_OF(seen[0]))
#endif
     :: else -> change(0, UNCLAIMED(seen[0]) + PROMOTING)
     fi
  od;
  seen[0] = 0; seen[1] = 0
}

active proctype Leader() {
  short seen[2];
  bit i;
  do
  :: read_group();
     if
     :: seen[0] & seen[1] & PROMOTING -> break
     :: (seen[0] & PROMOTING) && !(seen[1] & PROMOTING) -> change(1, UNCLAIMED(seen[1]) + PROMOTING)
     :: !(seen[0] & PROMOTING) && (seen[0] >= CLAIM || seen[1] >= CLAIM) -> withdraw()
     :: else -> d_step { seen[0] = 0; seen[1] = 0 }
     fi
  od
}
