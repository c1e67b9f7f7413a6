from monitor.conftest import deployment, hosts_for_other_groups  # noqa: F401
from support.adoption import old  # noqa: F401
