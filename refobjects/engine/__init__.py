"""Transactions, running effectors, and taking in and composing messages.

Start with `writer`, a write transaction, which `database` hands out. It gives each effector, local
or remote, to `applier`. `deletion_lifecycle` has the life of a deletion, and `projection` makes the
application's tables follow. A message arrives through `inbox`, and leaves through `outbox`.
"""
