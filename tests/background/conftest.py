from tests.http.conftest import hub, join, link, stack, url

__all__ = ["hub", "join", "link", "stack", "url"]
