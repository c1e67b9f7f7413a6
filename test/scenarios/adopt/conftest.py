from monitor.conftest import deployment  # noqa: F401
from support.adoption import old  # noqa: F401
