"""The promises to users, held against release 1 itself, installed beside the current code.

`installing` builds it from the repository's history. `app` is a program written against it, and
`device` runs that program under either release.
"""

import pytest

pytest.register_assert_rewrite("tests.releases.device")
