"""F55: relations for which the source declares no foreign key."""

import shlex

import pytest

from refobjects import StillReferenced
from refobjects.adopt import adopt as adopt_database
from tests.cli.running import failure, invoke, run
from tests.helpers import add, remove

KEY = "INTEGER PRIMARY KEY"
TIMES = [1_700_000_000_001, 1_700_000_000_002, 1_700_000_000_003]


def table(name, columns, *rows):
    """A script for one table. A row of one value need not be a tuple."""
    script = f"CREATE TABLE {name} ({columns});"
    for row in rows:
        values = map(repr, row if isinstance(row, tuple) else [row])
        script += f"INSERT INTO {name} VALUES ({', '.join(values).replace('None', 'NULL')});"
    return script


def keyed(*names, key="id"):
    return "".join(table(name, f"{key} {KEY}", 1, 2, 3) for name in names)


# For each habit: its tables, what is taken, and what is only pointed at. Nothing else is reported.
HABITS = {
    "calibre": (
        keyed("books", "authors", "series", "ratings", "languages")
        + table("books_languages_link", "lang_code INTEGER", 2)
        + table("books_authors_link", f"id {KEY}, book INTEGER, author INTEGER", (1, 2, 3))
        + table("books_series_link", f"id {KEY}, book INTEGER, series INTEGER", (1, 1, 1))
        + table("review", "rating INTEGER, books INTEGER, author TEXT", (10, 2, "Ann")),
        """books_authors_link.book=books books_authors_link.author=authors
        books_series_link.book=books books_series_link.series=series""",
        "books_languages_link.lang_code=languages",
    ),
    "natural keys": (
        table("books", "isbn TEXT PRIMARY KEY, title TEXT", ("978", "Summer"))
        + table("users", f"id {KEY}, email TEXT UNIQUE", (1, "a@example.org"))
        + table("loans", "book_isbn, book_title, user_email", ("978", "Summer", "a@example.org")),
        "loans.book_isbn=books loans.user_email=users.email",
        "",
    ),
    "anki": (
        keyed("col", "decks")
        + table("notetypes", f"id {KEY}", 1_600_000_000_000)
        + table("notes", f"id {KEY}, guid TEXT, mid", *((t, "g", 1_600_000_000_000) for t in TIMES))
        + table("cards", f"id {KEY}, nid, did, odid, paid", *((t, t, 1, 0, 1) for t in TIMES))
        + table("revlog", f"id {KEY}, cid", (1, TIMES[0]), (2, TIMES[2]))
        + table("graves", "nid", TIMES[0], 5, 6),
        "cards.nid=notes revlog.cid=cards",
        "notes.mid=notetypes cards.did=decks graves.nid=notes",
    ),
    "trac": (
        table("milestone", "name TEXT PRIMARY KEY", "m1")
        + table("version", "name TEXT PRIMARY KEY", "1.0")
        + table("ticket", f"id {KEY}, milestone TEXT, owner TEXT", (1, "m1", "a"), (2, "", "b"))
        + table("ticket_change", "ticket INTEGER, time, PRIMARY KEY (ticket, time)", (2, 1))
        + table("wiki", "name TEXT, version INTEGER", ("Start", 1))
        + table("attachment", "type TEXT, id TEXT, name", ("ticket", "1", "a")),
        "ticket.milestone=milestone ticket_change.ticket=ticket",
        "",
    ),
    "core data": (
        keyed("ZAUTHOR", "ZTAG", key="Z_PK")
        + table(
            "ZBOOK", f"Z_PK {KEY}, Z_ENT, Z_OPT, ZAUTHOR INTEGER, ZFAVE INTEGER", (7, 2, 1, 3, 7)
        )
        + "CREATE INDEX ZBOOK_ZFAVE_INDEX ON ZBOOK (ZFAVE);"
        + table("Z_2TAGS", "Z_2BOOKS INTEGER, Z_4LABELS INTEGER", (7, 1))
        + table(
            "Z_PRIMARYKEY",
            f"Z_ENT {KEY}, Z_NAME, Z_SUPER",
            *((1, "Author", 0), (2, "Book", 0), (3, "Tag", 0), (4, "Label", 3)),
        ),
        "ZBOOK.ZAUTHOR=ZAUTHOR Z_2TAGS.Z_2BOOKS=ZBOOK Z_2TAGS.Z_4LABELS=ZTAG",
        "ZBOOK.ZFAVE=ZBOOK",
    ),
    "rails": (
        keyed("people", "categories", "statuses", "shelves", "users", "pictures")
        + table(
            "posts",
            f"id {KEY}, person_id, category_id, status_id, shelf_id, last_editor_user_id, "
            "parent_id, author_id, users_count, stripe_id, legacy_user_id",
            (1, 1, 1, 1, 1, 1, None, 2, 1, "cus_1", 1),
            (2, 2, 2, 2, 2, 2, 1, 3, 2, "cus_2", 2),
        )
        + table("tags", "picture_id, picture_type, owner_id, owner_type", (1, "A", 1, "Post")),
        """posts.person_id=people posts.category_id=categories posts.status_id=statuses
        posts.shelf_id=shelves posts.last_editor_user_id=users posts.parent_id=posts""",
        "posts.author_id=people posts.legacy_user_id=users tags.picture_id= tags.owner_id=",
    ),
    "django": (
        keyed("auth_user", "django_migrations", "django_content_type", "shop_tag", "blog_tag")
        + table("blog_post", f"id {KEY}, user_id, tag_id", (1, 1, 1))
        + table("blog_post_users", f"id {KEY}, post_id, user_id", (1, 1, 1))
        + table("django_admin_log", "content_type_id, object_id TEXT, tag_id", (1, "1", 1)),
        """blog_post.user_id=auth_user blog_post.tag_id=blog_tag
        blog_post_users.post_id=blog_post blog_post_users.user_id=auth_user
        django_admin_log.content_type_id=django_content_type""",
        "django_admin_log.object_id= django_admin_log.tag_id=shop_tag",
    ),
    "camel case and other marks": (
        keyed("tblCustomers", key="CustomerID")
        + keyed("tblShippers", "tblRegions", "OrderStatus")
        + table("tblCountries", f"ID {KEY}, Code TEXT UNIQUE", (1, "FR"))
        + table(
            "Orders",
            f"OrderID {KEY}, customerid, id_shipper, FK_Region, CountryCode, StatusId, "
            "Customer2ID, RegionNumber",
            (1, 1, 1, 1, "FR", 1, 2, 1),
        )
        + table("CustomerNotes", f"CustomerID {KEY}", 2),
        """Orders.customerid=tblCustomers Orders.id_shipper=tblShippers Orders.FK_Region=tblRegions
        Orders.CountryCode=tblCountries.Code Orders.StatusId=OrderStatus
        Orders.Customer2ID=tblCustomers CustomerNotes.CustomerID=tblCustomers""",
        "",
    ),
    "keys with names of their own, or none declared": (
        keyed("employees", key="emp_no")
        + table("genre", "id", 1, 2)
        + table("twice", "id", 1, 1)
        + table("salaries", "emp_no, genre_id", (3, 2))
        + table("other", "twice", 1),
        "salaries.emp_no=employees salaries.genre_id=genre",
        "",
    ),
    "names that mislead": (
        keyed("versions", "users", "item", "media_type")
        + table("document", "version INTEGER DEFAULT 1, type_id, max_user_id", (1, 1, 3))
        + table("page", "user_id, version INTEGER", (1, 1))
        + table("order_item", f"item_id {KEY}", 1)
        + table("employee", f"id {KEY}, employee_id, parent_id", (1, 1, 1))
        + table("draft", "user_id", None),
        "page.user_id=users",
        """document.version=versions document.type_id=media_type document.max_user_id=users
        page.version=versions employee.parent_id=employee draft.user_id=users""",
    ),
}


@pytest.mark.parametrize("habit", HABITS)
def test_only_what_name_and_values_give_away_is_taken(make_source, tmp_path, habit):
    script, taken, pointed_at = HABITS[habit]
    paths = make_source(script), tmp_path / "app.db", tmp_path / "models.py"
    report = adopt_database(*paths, infer_refs=True, dry_run=True)
    assert {
        (one.status, f"{one.table}.{one.column}={''.join(one.targets[:1])}")
        for one in report.undeclared
    } == {("inferred", one) for one in taken.split()} | {
        ("doubtful", one) for one in pointed_at.split()
    }


LIBRARY = keyed("author") + table("book", "title TEXT, author_id INTEGER NOT NULL", ("x", 2))


@pytest.fixture
def command(make_source, tmp_path):
    """The words that adopt a script's database."""
    outputs = [tmp_path / "app.db", "--models", tmp_path / "models.py"]
    return lambda script: ["adopt", make_source(script), *outputs]


def test_a_relation_is_offered_and_not_taken_unasked(command):
    printed = run(*command(LIBRARY))
    assert "--infer-refs takes them\n  book.author_id -> author:" in printed
    assert "and 0 references" in printed


@pytest.mark.parametrize("options", [["--infer-refs"], ["--ref", "BOOK.author_id=Author"] * 2])
def test_a_relation_that_is_taken_protects_its_target(adopt, options):
    made = adopt(LIBRARY, *options)
    [book] = made.all("Book")
    assert book.author.old_id == 2 and "author: Ref[Author]\n" in made.code
    with pytest.raises(StillReferenced):
        remove(made.replica, made.models.Author, book.author_id)


def test_values_that_stand_for_none(adopt):
    made = adopt(
        keyed("author")
        + table("zone", f"id {KEY}", 0, 1)
        + table(
            "book",
            "author_id NOT NULL, second_author_id, third_author_id NOT NULL DEFAULT 0, zone_id, "
            "UNIQUE (author_id, zone_id)",
            *((1, 2, 1, 0), (0, -1, 1, 1), (0, "", 1, 0)),
        ),
        "--infer-refs",
    )
    books = made.all("Book")
    assert [book.author and book.author.old_id for book in books] == [1, None, None]
    assert [book.second_author and book.second_author.old_id for book in books] == [2, None, None]
    assert [book.zone.old_id for book in books] == [0, 1, 0]
    assert made.values("Book", "old_second_author_id") == [2, -1, ""]
    assert "old_author_id" not in made.code
    assert made.report["undeclared"][0]["message"].endswith("None stands for 0.")
    assert "(author_id, zone_id): It does not hold where author is None" in made.left
    add(made.replica, made.models.Book())


MISFITS = keyed("author") + table("book", "author_id", 1, 2, 99, "n/a")


@pytest.mark.parametrize("dangling", ["stop", "null", "drop"])
def test_values_that_do_not_fit_are_never_inferred(command, dangling):
    printed = run(*command(MISFITS), "--infer-refs", "--dangling", dangling, "--dry-run")
    assert "author has no key for 2 of its values (4): 99, 'n/a'." in printed
    assert "pass --ref book.author_id=author with --dangling null" in printed
    assert "7 objects and 0 references" in printed


def test_values_that_do_not_fit_a_given_relation_dangle(adopt, command, tmp_path):
    result = invoke(*command(MISFITS), "--ref", "book.author_id=author")
    assert result.exit_code == 1 and not (tmp_path / "app.db").exists()
    assert "rowid=3 -> 99" in result.stdout and "rowid=4 -> 'n/a'" in result.stdout
    assert "--dangling null" in result.stderr and "--ref book.author_id=author" in result.stderr
    made = adopt(MISFITS, "--ref", "book.author_id=author", "--dangling", "null")
    read = [(bool(book.author), book.old_author_id) for book in made.all("Book")]
    assert read == [(True, 1), (True, 2), (False, 99), (False, "n/a")]


def test_a_given_relation_goes_before_an_inferred_one(adopt):
    made = adopt(LIBRARY + keyed("person"), "--infer-refs", "--ref", "book.author_id=person")
    assert "author: Ref[Person]\n" in made.code and len(made.report["undeclared"]) == 1


def test_a_polymorphic_column_is_given_only_if_no_row_names_another_table(adopt, command):
    rows = [(1, "Post"), (1, "pinned"), (None, "Photo")]
    script = keyed("post", "photos") + table("tag", "owner_id, owner_type", *rows)
    assert adopt(script, "--ref", "tag.owner_id=post").all("Tag")[0].owner.old_id == 1
    mixed = command(f"{script} INSERT INTO tag VALUES (2, 'Photo')")
    assert "owner_type" in failure(*mixed, "--ref", "tag.owner_id=post")
    django = command(keyed("post") + table("log", "object_id, content_type_id", (1, 7), (1, 8)))
    assert "content_type_id" in failure(*django, "--ref", "log.object_id=post")


def test_the_advice_can_be_typed_whatever_the_names(adopt, command):
    script = keyed('"a.b=c"') + table('"it\'s"', '"made.= by"', 2)
    advice = run(*command(script), "--dry-run").partition("pass ")[2].splitlines()[0]
    made = adopt(script, *shlex.split(advice.removesuffix(".")))
    assert made.all("ItS")[0].made_by.old_id == 2


@pytest.mark.parametrize(
    ("ref", "said"),
    [
        ("book.author_id", "write TABLE.COLUMN=TARGET"),
        ("book=author", "Write TABLE.COLUMN before the ="),
        ("books.author_id=author", "no table books. The tables are author, book, pair, note"),
        ("book.author=author", "book has no column author. It has title, author_id"),
        ("book.author_id=writer", "no table writer"),
        ("book.author_id=pair", "write TARGET.COLUMN"),
        ("book.author_id=pair.a", "match several rows of pair"),
        ("author.id=author", "the key itself"),
        ("note.author_id=pair.b", "note.author_id refers to author already"),
    ],
)
def test_a_ref_that_cannot_be_followed_is_refused(command, tmp_path, ref, said):
    script = LIBRARY + table("pair", "a, b, PRIMARY KEY (a, b)", (2, 1), (2, 2))
    words = command(script + table("note", "author_id REFERENCES author"))
    assert said in failure(*words, "--ref", ref)
    assert list(tmp_path.iterdir()) == [words[1]]
