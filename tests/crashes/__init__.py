"""Kills, power cuts and failing disks.

`scenarios` has the operations and what must hold after them. A `stage` plays one in a real child
process (`victim`), and `misfortunes` says what happens to it. For a power cut, strace records the
child's system calls (`tracing`), and `disk` works out what the disk may then hold.
"""

import pytest

pytest.register_assert_rewrite("tests.crashes.scenarios", "tests.crashes.misfortunes")
