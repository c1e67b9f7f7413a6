"""What the built libraries need from the systems that load them."""

import re

from lab.sandbox import BUILD, run

#: Those of Enterprise Linux 9, on which Ceph's own containers are built.
NEWEST = {"GLIBC": (2, 34), "GLIBCXX": (3, 4, 29), "CXXABI": (1, 3, 13)}


def test_the_class_needs_no_library_that_cephs_containers_lack():
    symbols = run("objdump", "--dynamic-syms", BUILD / "lib/libcls_specreds.so")
    needed = re.findall(r"\*UND\*.*\((GLIBC|GLIBCXX|CXXABI)_([\d.]+)\) +(\S+)", symbols)
    assert len(needed) > 10
    too_new = [
        name
        for library, version, name in needed
        if tuple(map(int, version.split("."))) > NEWEST[library]
    ]
    assert too_new == []
