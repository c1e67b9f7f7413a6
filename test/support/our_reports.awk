# Prints the sanitizers' reports, less the data races in which Ceph itself made one of the accesses.
#
# Ceph is not instrumented, so ThreadSanitizer sees its locks and allocations but not the atomics
# that order them. A suppression would match any frame, and so also hide our code in its callbacks.

function end_stack() {
  if (in_stack && restored) by_ceph = 1 # Only a thread of Ceph's has no frame of ours at all.
  in_stack = 0
}

/^WARNING: ThreadSanitizer: data race/ { in_race = 1; by_ceph = 0; report = "" }
!in_race { if (!/^(=+|ThreadSanitizer: reported .*)$/) print; next }
{ report = report $0 "\n" }
/^  (Previous )?([Aa]tomic )?([Rr]ead|[Ww]rite) of size/ { in_stack = restored = 1; next }
/failed to restore the stack/ { restored = 0 }
in_stack && /^ +#[0-9]/ && !/\(lib(tsan|stdc\+\+|c)\.so/ {
  if (/\(lib(ceph-common|rados|rbd)\.so/) by_ceph = 1
  in_stack = 0
}
/^$/ { end_stack() }
/^SUMMARY/ { if (!by_ceph) printf "%s", report; in_race = 0 }
