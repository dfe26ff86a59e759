"""The local tables that only mirror the models' rows, such as a full-text index.

Start with `feeds`, which tells them from a device's private tables. `filling` makes their rows
anew, `owed` knows when that is due, and `virtual_tables` knows the kinds of index.
"""
