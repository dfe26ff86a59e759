"""The replication rules and the wire format: values in, values out, no SQL and no I/O.

Start with `effectors`, which lists what an entry can say. `entries` and `messages` turn that into
bytes, and `group` has the rules of membership and stability.
"""
