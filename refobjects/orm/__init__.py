"""Models and sessions on SQLAlchemy's ORM: a flush becomes effectors."""
