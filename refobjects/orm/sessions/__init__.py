"""The session, and what a model's methods do through it.

Start with `replica_session`, and then `model_calls` for `delete()` and its relatives.
"""
