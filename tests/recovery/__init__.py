import pytest

pytest.register_assert_rewrite("tests.recovery.steps", "tests.recovery.scenarios")
