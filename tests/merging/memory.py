from contextlib import contextmanager

from refobjects import testing


@contextmanager
def two(base):
    """Two replicas in memory, which have to agree in the end."""
    a, b = testing.group(base, "a", "b")
    with a, b:
        yield a, b
        testing.settle(a, b)
