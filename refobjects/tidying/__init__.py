"""Finishing what merges and deletions have left: the trash, cleared references, and duplicates.

Start with `chores`, which says when each is done. `put_back` makes again the references that a
cancelled deletion had cleared, and `duplicates` makes one object of several.
"""
