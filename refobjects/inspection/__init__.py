"""Read-only answers about a replica, which need no model class.

Start with `status` or `conflicts`. `checker` verifies the invariants. The rest explain a replica at
the command line: `naming` finds an object, `reasons` says why it is there, `neighbourhood` gives
the references around it, and `log_listing` sums up the entries.
"""
