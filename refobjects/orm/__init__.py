"""Models and sessions on SQLAlchemy's ORM: a flush becomes effectors.

Start with `model`, the class that users derive from. `declaring` maps their classes, `sessions` has
what they call, and `driver` lies between SQLAlchemy and SQLite. `compat` holds all use of
SQLAlchemy's private parts.
"""
