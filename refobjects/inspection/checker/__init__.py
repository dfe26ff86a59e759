"""`check()`: a read-only test of a file's invariants.

It has SQL of its own for the bookkeeping tables, and so shares no logic with the effectors.
Start with `check`, which runs `structure`, `data_rules`, `merging_rules` and `log_rules` in turn.
"""
