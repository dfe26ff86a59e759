"""For an application's own tests: replicas in memory, and a check that they come to agree.

Start with `groups`, which stands on `memory`. `settling` works on any replicas. Only `fixtures`
imports pytest.
"""

from refobjects.testing.groups import group
from refobjects.testing.settling import settle

__all__ = ["group", "settle"]
