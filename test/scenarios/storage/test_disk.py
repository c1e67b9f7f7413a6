from concurrent.futures import ThreadPoolExecutor

from lab.sandbox import BUILD, HAS_CLASS, attempt

SHARDS = 3  # They spend much of their time waiting for Ceph's monitor.


def require_pass(pattern, env=None):
    program = BUILD / "test/ceph_tests"
    result = attempt(program, f"--gtest_filter={pattern}", env=env or {}, timeout=900)
    assert result.returncode == 0 and "[       OK ]" in result.stdout, result.stdout + result.stderr


def test_the_disk_library_and_the_class():
    def shard(index):
        env = {"GTEST_TOTAL_SHARDS": str(SHARDS), "GTEST_SHARD_INDEX": str(index)}
        require_pass("-*Full*" + ("" if HAS_CLASS else ":Class.*:BothWays.*"), env)

    with ThreadPoolExecutor(SHARDS) as threads:
        list(threads.map(shard, range(SHARDS)))


def test_the_disk_in_a_full_cluster():
    require_pass("*Full*")
