"""The tables that format 2 adds. A file gets them when it first needs one.

Start with `format.sql`. `states` has the merged fields, `trash` the deletions that can be restored,
and `cycles` the references that a tree does not show. In a file of format 1, each finds nothing.
"""
