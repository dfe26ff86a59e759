"""Writing an application's Alembic environment and its revisions.

Start with `scaffold`, for `refobjects init`, or `autogenerate`, for `alembic revision`.
"""
