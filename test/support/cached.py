"""Prints how many bytes of each file have been in the page cache, also if they were reclaimed since.

Some machines reclaim pages within seconds, with memory to spare. Linux counts those from 6.5 on.
"""

import ctypes
import mmap
import subprocess
import sys

SYS_CACHESTAT = 451


def bytes_once_cached(path):
    whole_file, counts = (ctypes.c_uint64 * 2)(), (ctypes.c_uint64 * 5)()
    with open(path, "rb") as file:
        if ctypes.CDLL(None).syscall(SYS_CACHESTAT, file.fileno(), whole_file, counts, 0) < 0:
            fincore = ("fincore", "--bytes", "--noheadings", "--output=RES", path)
            return int(subprocess.check_output(fincore))
    cached, _dirty, _in_writeback, evicted, _recently_evicted = counts
    return (cached + evicted) * mmap.PAGESIZE


if __name__ == "__main__":
    print(*map(bytes_once_cached, sys.argv[1:]))
