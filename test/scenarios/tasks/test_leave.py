import re

from lab.sandbox import run
from support.disks import exported
from support.manual import commands_in


def test_the_manuals_way_out_leaves_the_files_and_a_plain_image(deployment):
    service = deployment.add_service()
    service["commit"], disk = "local-pipelined", service["name"]
    deployment.start()
    deployment.client().put("last words", 1)
    for block in commands_in("leave.md"):
        script = re.sub(r"\bdb\b", disk, block)
        environment = {"SPECREDS_CONFIG": str(deployment.path)}
        run("env", "-C", deployment.directory, "sh", "-ec", script, env=environment)
    assert b"last words" in (deployment.directory / f"{disk}.tar").read_bytes()
    assert b"last words" in exported(disk)
