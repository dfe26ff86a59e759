"""What a revision can do to a model's table.

Start with `editor`, which makes every change. `ref_operations` are the calls that refobjects adds
to Alembic's `op`, and `redirecting` sends Alembic's own there too.
"""
