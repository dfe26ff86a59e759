"""Requests that must be refused, and the headers that protect the page."""

from uuid import uuid4

import pytest

from demo_app import serving, web
from tests.demo.driving import CONTENTS, Api

ADD = "/api/devices/laptop/add_person"


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with serving.together(tmp_path_factory.mktemp("app"), 0, 0) as (page, _), Api(page) as api:
        yield api


@pytest.fixture
def unchanged(shared):
    before = shared.settle()
    yield shared
    after = shared.settle()
    assert [after[kind] for kind in CONTENTS] == [before[kind] for kind in CONTENTS]


@pytest.mark.parametrize("origin", ["http://other.example", "http://127.0.0.1:1", "null", None])
def test_other_sites_cannot_post(unchanged, origin):
    request = unchanged.build_request("POST", ADD, json={"name": "Intruder"})
    del request.headers["Origin"]
    if origin:
        request.headers["Origin"] = origin
    assert unchanged.send(request).status_code == 403


@pytest.mark.parametrize("host", ["other.example", "localhost.other.example:8000"])
def test_another_name_for_this_machine_can_neither_read_nor_post(unchanged, host):
    headers = {"Host": host, "Origin": f"http://{host}"}
    assert unchanged.get("/api/devices", headers=headers).status_code == 403
    assert unchanged.post(ADD, json={"name": "Intruder"}, headers=headers).status_code == 403


@pytest.mark.parametrize("path", ["/", "/main.js", "/api/devices", "/missing"])
def test_every_response_has_the_security_policy(shared, path):
    headers = shared.get(path).headers
    assert "default-src 'none'; script-src 'self';" in headers["Content-Security-Policy"]
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
    assert headers["X-Content-Type-Options"] == "nosniff"


def test_an_attachment_is_only_ever_a_download(shared):
    query = {"id": shared.id("Draw the icon"), "name": 'é"\r\nX: y.html'}
    made = shared.post("/api/devices/laptop/attachments", params=query, content=b"<script>")
    response = shared.get(f"/api/devices/laptop/attachments/{made.json()['id']}")
    assert response.content == b"<script>"
    assert response.headers["Content-Type"] == "application/octet-stream"
    disposition = "attachment; filename*=UTF-8''%C3%A9%22%0D%0AX%3A%20y.html"
    assert response.headers["Content-Disposition"] == disposition


def test_an_oversized_attachment_is_refused(unchanged):
    query = {"id": unchanged.id("Draw the icon"), "name": "large"}
    content = bytes(web.LARGEST_BODY + 1)
    response = unchanged.post("/api/devices/laptop/attachments", params=query, content=content)
    assert (response.status_code, response.json()["error"]) == (413, "It is larger than 10 MB.")


@pytest.mark.parametrize(
    ("path", "body", "status", "reason"),
    [
        ("laptop/add_person", "{", 400, "JSON object"),
        ("laptop/add_person", "[]", 400, "JSON object"),
        pytest.param("laptop/add_person", "[" * 100_000, 400, "JSON object", id="deep"),
        ("laptop/add_person", '{"name": "  "}', 400, "cannot be empty"),
        ("laptop/add_person", '{"name": 7}', 400, "must be text"),
        ("laptop/add_person", r'{"name": "\ud800"}', 400, "must be text"),
        pytest.param("laptop/add_person", f'{{"name": "{"x" * 201}"}}', 400, "200", id="long"),
        ("laptop/add_label", '{"name": "bug"}', 409, "already a label"),
        ("laptop/edit_task", '{"id": "7"}', 400, "not a valid id"),
        pytest.param("laptop/edit_task", f'{{"id": "{uuid4()}"}}', 400, "deleted", id="unknown"),
        ("laptop/delete", '{"kind": "sqlite_master"}', 400, "must be one of"),
        ("laptop/empty_trash", "{}", 400, "must be a list"),
        ("laptop/empty_trash", '{"ids": [7]}', 400, "must be text"),
        pytest.param("laptop/restore", f'{{"id": "{uuid4()}"}}', 409, "No deletion", id="restore"),
        ("laptop/online", '{"online": "no"}', 400, "true or false"),
        ("laptop/evict", '{"name": "hub"}', 400, "cannot be evicted"),
        ("laptop/evict", '{"name": "toaster"}', 409, "toaster"),
        ("laptop/dance", "{}", 404, "no action"),
        ("toaster/add_person", "{}", 404, "no such device"),
    ],
)
def test_bad_input_is_explained(unchanged, path, body, status, reason):
    response = unchanged.post(f"/api/devices/{path}", content=body)
    assert response.status_code == status
    assert reason in response.json()["error"]


def test_an_edit_is_whole_or_nothing(unchanged):
    task = unchanged.id("Draw the icon")
    response = unchanged.attempt("laptop", "edit_task", id=task, title="Half", blocked_by=task)
    assert response.json() == {"error": "A task cannot be blocked by itself."}
