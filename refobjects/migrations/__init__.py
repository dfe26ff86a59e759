"""Changing a replica's schema with Alembic, and adopting an existing database."""
