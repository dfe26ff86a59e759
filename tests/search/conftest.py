from tests.histories.conftest import cast, project

__all__ = ["cast", "project"]
