from concurrent.futures import ThreadPoolExecutor

from lab.sandbox import BUILD, attempt

SHARDS = 3  # They spend much of their time waiting for Ceph's monitor.


def test_the_disk_library_and_the_class():
    def shard(index):
        env = {"GTEST_TOTAL_SHARDS": str(SHARDS), "GTEST_SHARD_INDEX": str(index)}
        return attempt(BUILD / "test/ceph_tests", env=env, timeout=900)

    with ThreadPoolExecutor(SHARDS) as threads:
        for result in threads.map(shard, range(SHARDS)):
            assert result.returncode == 0 and "[  PASSED  ]" in result.stdout, (
                result.stdout + result.stderr
            )
