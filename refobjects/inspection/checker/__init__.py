"""`check()`: a read-only test of a file's invariants.

It has SQL of its own for the bookkeeping tables, so that it shares no mistake with the code that
writes them. Start with `check`, which runs `structure`, `data_rules` and `log_rules` in turn.
"""
