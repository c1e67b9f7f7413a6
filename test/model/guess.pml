/*
 * A backup that reads before the fence, for spin. The primary goes on writing two blocks, and may
 * put an earlier value back. Each block has a placement group of its own, which learns of the fence
 * only from a request that carries the new map. The backup reads the first block, and the second
 * at any later time; that read may still be in flight when the child is claimed.
 *
 * The property: whatever is stored or promoted comes of reading just what the fenced disk holds.
 *
 * Each of these breaks it, and check.sh expects spin to say so:
 *   -DNO_CHECK -DCHECK_WITH_OLD_MAP -DFORGET_READ_IN_FLIGHT -DSTORE_BEFORE_CHECK -DPROMOTE_UNCONFIRMED
 */
#define UNREAD 9

byte block[2];
bool knows_fence[2];
bool sealed, has_new_map, claimed, right, stored, promoted;
byte seen[2] = UNREAD;
bool is_guess[2], in_flight[2];

#define SAW_THE_DISK(b) (seen[b] == UNREAD || seen[b] == block[b])

active proctype Primary() {
  do
  :: d_step { !knows_fence[0]; block[0] = (block[0] + 1) % 3 }
  :: d_step { !knows_fence[1]; block[1] = (block[1] + 1) % 3 }
  od
}

active proctype Application() {
  byte b, value;
  bool with_new_map;
  do
  :: b < 2 ->
     d_step { is_guess[b] = !claimed; in_flight[b] = !claimed; with_new_map = has_new_map }
     d_step { knows_fence[b] = knows_fence[b] || with_new_map; value = block[b] }
     d_step { seen[b] = value; in_flight[b] = false; value = 0; b++ }
  :: d_step {
#ifndef STORE_BEFORE_CHECK
       right &&
#endif
       b > 0;
       stored = true
     }
  od
}

inline check(b) {
  d_step {
#ifndef NO_CHECK
    if
    :: is_guess[b] && seen[b] != UNREAD ->
       knows_fence[b] = knows_fence[b] || has_new_map;
       same = same && seen[b] == block[b]
    :: else
    fi;
#endif
    skip
  }
}

active proctype Server() {
  bool same = true;
  sealed;
#ifndef CHECK_WITH_OLD_MAP
  has_new_map = true;
#endif
  claimed = true;
#ifndef FORGET_READ_IN_FLIGHT
  !in_flight[0] && !in_flight[1];
#endif
  check(0);
  check(1);
  d_step { has_new_map = true; right = same }
}

active proctype Monitor() {
  sealed = true;
#ifndef PROMOTE_UNCONFIRMED
  right;
#endif
  promoted = true
}

active proctype Property() {
  d_step { stored || promoted; assert(SAW_THE_DISK(0) && SAW_THE_DISK(1)) }
}
