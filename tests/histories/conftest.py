import pytest

from tests.migrations.conftest import project

__all__ = ["project"]


@pytest.fixture
def cast(project):
    """Declares models that have no revisions. Returns them, and then a replica for each name."""

    def make(source, *names):
        models = project.models(source, history=False)
        return models, *project.group(models, *names)

    return make
