from tests.orm.conftest import mirrored

__all__ = ["mirrored"]
