"""F50: the limit on a model's columns is true."""

import pytest

from refobjects import DeclarationError, SchemaMismatch
from refobjects.protocol import limits
from tests.helpers import add, assert_agree, remove
from tests.migrations.project import values


def wide(columns):
    """Its id and its Ref are two of them."""
    fields = "".join(f"    f{n} = sa.Column(sa.Integer)\n" for n in range(columns - 2))
    return f"class Wide(Base):\n    other: Ref['Wide | None']\n{fields}"


def test_f50_a_model_at_the_limit_syncs_and_migrates(project):
    models = project.models(wide(limits.COLUMNS), history=False)
    a, b = project.group(models, "a", "b")
    gone = add(a, models.Wide(f0=1))
    add(a, models.Wide(f0=2, f1997=3))
    a.sync(b)
    assert_agree(a, b)
    remove(a, models.Wide, gone)
    a.sync(b)
    (project.root / "alembic" / "versions").mkdir(parents=True)
    project.revise("""
        op.create_model("wide", *(sa.Column(f"f{n}", sa.Integer) for n in range(1998)))
        op.add_ref("wide", "other", "wide")
    """)
    project.revise('op.convert_column("wide", "f0", sa.String)')
    a.upgrade(project.root / "alembic")
    assert values(a, "SELECT rowid, f0, f1997 FROM wide") == [(2, "2", 3)]
    project.revise('op.add_ref("wide", "more", "wide")')
    with pytest.raises(SchemaMismatch, match="2,001 columns"):
        a.upgrade(project.root / "alembic")


def test_f50_one_column_more_is_refused_with_the_reason(project):
    with pytest.raises(DeclarationError, match="2,001 columns, with its id and one for each Ref"):
        project.models(wide(limits.COLUMNS + 1))
