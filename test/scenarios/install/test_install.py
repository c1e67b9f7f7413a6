"""Installing, in a mount namespace whose /usr, /etc and dpkg database are throwaway overlays."""

import os
from pathlib import Path

import pytest

from lab.sandbox import BUILD, PROJECT, run

HERE = Path(__file__).parent


@pytest.fixture
def isolated(tmp_path):
    def runner(script):
        prelude = f"""
            for directory in /usr /etc /var/lib/dpkg /var/cache /var/log; do
              layer={tmp_path}/layers$directory
              mkdir -p $layer/upper $layer/work
              mount -t overlay overlay -o lowerdir=$directory,upperdir=$layer/upper,workdir=$layer/work $directory
            done
            # A failover, with the build directories out of sight.
            fail_over() {{
              mount -t tmpfs tmpfs {BUILD}
              SPECREDS_BUILD_DIR=$1 SPECREDS_SANDBOX_CLASS=$2 {PROJECT}/test/in-sandbox postgres {HERE}/test_installed.py
            }}
            cd {tmp_path}
        """
        output = run("unshare", "--mount", "bash", "-exc", prelude + script, timeout=1200)
        assert "2 passed" in output

    return runner


def test_from_the_packages(isolated):
    run(PROJECT / "tools/package", timeout=900)
    isolated(
        f"""
        cp /usr/bin/rbd stock
        # The machine's own systemd must hear nothing of this.
        [ ! -d /run/systemd/system ] || mount -t tmpfs tmpfs /run/systemd
        dpkg --install {BUILD}/packages/*.deb
        rbd help super | grep -e --final
        rbd bash-completion | grep -w collapse
        man --warnings specreds specreds-{{adopt,drill,init,snapshot}} rbd-super rbd-collapse 2>warnings | grep -e --promote
        [ ! -s warnings ]
        source /usr/share/bash-completion/completions/specreds
        COMP_WORDS=(specreds swi) COMP_CWORD=1; _specreds specreds; [ "$COMPREPLY" = switchover ]
        COMP_WORDS=(specreds snapshot res) COMP_CWORD=2; _specreds specreds; [ "$COMPREPLY" = restore ]
        grep KillMode=process /usr/lib/systemd/system/specreds-volume-driver.service

        cc -std=c99 -Wall -Werror {HERE}/consumer.c $(pkg-config --cflags --libs rbd_specreds) -o from-c
        cmake -S {HERE} -B consumer && cmake --build consumer
        export CONSUMERS="$PWD/from-c $PWD/consumer/from-cpp"
        fail_over /usr "$(dpkg -L specreds-osd | grep libcls)"
        [ "$(dpkg -L specreds-osd | grep libcls)" = "$(cd /usr; realpath "$(ceph-conf -c /dev/null --show-config-value osd_class_dir)")/libcls_specreds.so" ]

        dpkg --remove specreds-dev specreds specreds-osd
        cmp /usr/bin/rbd stock
        [ ! -e /usr/bin/rbd.distrib ]
    """
    )


def test_from_a_clone(isolated):
    jobs = os.cpu_count()
    isolated(
        f"""
        git -c safe.directory='*' clone file://{PROJECT} clone
        # The compiler's cache makes this build quick. Nothing else of the checkout is used.
        export CCACHE_DIR={BUILD}/ccache CCACHE_BASEDIR=$PWD/clone CCACHE_NOHASHDIR=1
        cmake -S clone -B clone/build -G Ninja -DCMAKE_CXX_COMPILER_LAUNCHER=ccache
        cmake --build clone/build --parallel {jobs}
        cmake --install clone/build
        rm -r clone
        fail_over /usr/local /usr/local/lib/rados-classes/libcls_specreds.so
    """
    )
