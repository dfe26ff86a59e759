"""Telling apart the versions of a member's chain, once its file has been copied or restored.

Both files go on to use the same dots. So the ledger counts each copy as an author of its own, and
finds from the chain's hash which of them a replica has followed.
"""

from typing import NamedTuple


class Branch(NamedTuple):
    member: int
    author: int
    """What the ledger calls it."""
    base: dict
    """The member's entries that it started from."""


class Branches:
    def __init__(self):
        self.count = 0
        self._by_hash = {}

    def fork(self, view):
        self.count += 1
        return Branch(view.me, -self.count, self._chain(view, view.me))

    def note(self, branch, db):
        """Records the entries that a copy has written."""
        start = max(branch.base.values(), default=0)
        query = """SELECT counter, hash FROM _ro_log WHERE author = ?
            UNION SELECT counter, hash FROM _ro_member WHERE id = ?"""
        for counter, hash in db.execute(query, (branch.member,) * 2).fetchall():
            if counter > start:
                self._by_hash[hash] = branch

    def seen(self, view):
        """A view's vector, in the ledger's authors."""
        if not self.count:
            return view.vector
        return {a: c for member in view.vector for a, c in self._chain(view, member).items()}

    def _chain(self, view, member):
        counter, branch = view.vector.get(member, 0), self._by_hash.get(view.hashes[member])
        return branch.base | {branch.author: counter} if branch else {member: counter}
