/*
 * The lease between the sites, for spin. A primary ships writes and polls, with two requests under
 * way, each of which may take any time in either direction. The standby is promoted at any moment.
 * Time is whole ticks, and each span is kept as what is left of it.
 *
 * The properties: the promoted site has every write that a reply showed, and no reply leaves the old
 * site once the new one routes clients.
 *
 * Each of these breaks one, and check.sh expects spin to say so:
 *   -DNO_GUARD -DNO_LEASE_WAIT -DLEASE_FROM_ANSWER -DREPLY_BEFORE_ANSWER
 */
#define LEASE 3
#define WRITES 3

bool promoted, active_there, routing;
byte replica_head, promoted_head;
byte written, shipped;
byte asked_left[2], lease_left, wait_left;

active [2] proctype Request() {
  byte through;
  do
  :: d_step { through = written; asked_left[_pid] = LEASE }
     if
     :: atomic {
#ifndef NO_GUARD
          !promoted;
#endif
          replica_head = (through > replica_head -> through : replica_head)
        }
        d_step {
#ifdef NO_GUARD
          asked_left[_pid] = (promoted -> 0 : asked_left[_pid]);
#endif
#ifdef LEASE_FROM_ANSWER
          asked_left[_pid] = LEASE;
#endif
          lease_left = (asked_left[_pid] > lease_left -> asked_left[_pid] : lease_left);
          shipped = (through > shipped -> through : shipped)
        }
     :: skip /* It is lost or refused. */
     fi
  od
}

active proctype Application() {
  byte shown;
  do
  :: d_step { written < WRITES; written++ }
  :: shown = written;
     d_step {
#ifndef REPLY_BEFORE_ANSWER
       shown <= shipped &&
#endif
       lease_left > 0;
       assert(!routing);
       assert(shown <= (active_there -> promoted_head : replica_head))
     }
  od
}

active proctype Standby() {
  promoted = true;
  d_step { promoted_head = replica_head; active_there = true; wait_left = LEASE }
#ifndef NO_LEASE_WAIT
  wait_left == 0;
#endif
  routing = true
}

#define TICK(left) left = (left > 0 -> left - 1 : 0)

active proctype Time() {
  do
  :: d_step { TICK(asked_left[0]); TICK(asked_left[1]); TICK(lease_left); TICK(wait_left) }
  od
}
