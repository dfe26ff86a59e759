"""`make bench`: refobjects beside plain SQLAlchemy and SQLite's session extension."""
