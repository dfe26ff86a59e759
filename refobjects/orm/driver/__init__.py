"""What lies between SQLAlchemy and SQLite: it takes the locks, and reports each write.

Start with `session_connection`. `dialect` hands it each statement, and `capture` turns what the
statement wrote into calls of the generators.
"""
