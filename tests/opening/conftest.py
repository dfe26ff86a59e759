from tests.migrations.conftest import project

__all__ = ["project"]
