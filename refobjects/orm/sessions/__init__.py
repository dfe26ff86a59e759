"""The session, and what a model's methods do through it.

Start with `replica_session`, and then `deleting` and `model_calls`.
"""
