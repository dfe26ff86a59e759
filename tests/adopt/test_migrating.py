import subprocess
import sys

from tests.cli.running import run

SOURCE = """CREATE TABLE "The Shelf" (room TEXT COLLATE NOCASE, n INT DEFAULT 1,
        PRIMARY KEY (room, n));
    CREATE TABLE book (id INTEGER PRIMARY KEY,
        title VARCHAR(80) NOT NULL DEFAULT '' CHECK (title != '?'),
        room, n, price DECIMAL(5,2), mixed, extra JSON, lent BOOL,
        sequel REFERENCES book ON DELETE SET NULL,
        at DATETIME DEFAULT CURRENT_TIMESTAMP, FOREIGN KEY (room, n) REFERENCES "The Shelf");
    CREATE TABLE cites (book_id REFERENCES book, cited_id REFERENCES book);
    CREATE INDEX titles ON book (lower(title)); CREATE INDEX lent ON book (price) WHERE lent;
    CREATE INDEX latest ON book (sequel, at DESC);
    INSERT INTO book (mixed, at) VALUES (1, '2024-01-02 03:04Z'), ('one', NULL);"""


def test_adopted_models_can_be_migrated(make_source, tmp_path):
    def module(*words):
        command = [sys.executable, "-m", *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    run("adopt", make_source(SOURCE), tmp_path / "app.db", "--models", tmp_path / "models.py")
    module("refobjects", "init", "app.db")
    module("alembic", "upgrade", "head")
    module("alembic", "check")
    assert "is sound" in run("check", tmp_path / "app.db")
