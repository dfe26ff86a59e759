"""Installs that were used apart become one group."""

from contextlib import ExitStack

import pytest
from sqlalchemy.orm import Mapped, mapped_column

from refobjects import Model, Ref, RefSet, Replica
from tests.files import members
from tests.helpers import add, column
from tests.merging.steps import agree


class Plain(Model):
    pass


class Label(Plain):
    name: Mapped[str] = mapped_column(unique=True)


class Memo(Plain):
    body: Mapped[str]
    label: Ref[Label]
    also: RefSet[Label]


@pytest.fixture
def install(tmp_path):
    with ExitStack() as stack:

        def make(name, base=Plain):
            return stack.enter_context(Replica.create(tmp_path / f"{name}.db", base))

        yield make


def test_f69_two_installs_that_were_used_apart_keep_everything(install):
    laptop, phone = install("laptop"), install("phone")
    for one in (laptop, phone):
        add(one, Memo(body=one.name, label=Label(name="Inbox"), also={Label(name=one.name)}))
    ids = sorted(column(laptop, Memo.id) + column(phone, Memo.id))

    report = phone.merge_into(laptop)

    assert (report.name, report.created, report.skipped, report.synced) == ("phone", 3, [], True)
    assert column(laptop, Memo.id) == column(phone, Memo.id) == ids
    assert members(laptop) == ["laptop", "phone"]
    agree(laptop, phone)
    assert phone.merge_into(laptop).created == 0
