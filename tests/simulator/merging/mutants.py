"""The trash with one of its first four rules taken out, each patched from outside."""

from refobjects.engine.deletion_lifecycle import DeletionLifecycle
from refobjects.engine.merging import finishing
from refobjects.generators import trash_generator
from refobjects.protocol.ids import deletion_dot, unpack
from refobjects.store import deletions, sql
from refobjects.store.merging import trash


def _own_entry(store, number):
    [row] = deletions.by_numbers(store, [number])
    return deletion_dot(row.id)


def a_trashed_deletion_is_done_unemptied(patch):
    patch.setattr(finishing, "last_step", _own_entry)


def an_emptying_need_not_be_stable(patch):
    last_step = finishing.last_step
    emptied = "SELECT deletion FROM _ro_trash WHERE empty_author NOTNULL"
    patch.setattr(finishing, "last_step", lambda *some: last_step(*some) and _own_entry(*some))
    patch.setattr(trash, "emptied_between", lambda store, *_: sql.column(store.db.execute(emptied)))


def a_deletion_is_done_before_those_it_relies_on(patch):
    patch.setattr(finishing, "_is_free", lambda *_: True)


def what_was_seen_emptied_may_be_restored(patch):
    """The receiver's guard goes too, or the author would refuse its own entry."""
    restore = DeletionLifecycle.restore

    def unguarded(self, origin, effector):
        for id in unpack(effector.deletions):
            if row := deletions.by_id(self._store, id):
                query = "UPDATE _ro_trash SET empty_author = NULL WHERE deletion = ?"
                self._store.db.execute(query, (row.number,))
        restore(self, origin, effector)

    patch.setattr(trash_generator, "_restorable", lambda *some: set(trash.of(*some)))
    patch.setattr(DeletionLifecycle, "restore", unguarded)


def a_concurrent_emptying_wins(patch):
    restore = DeletionLifecycle.restore

    def unless_emptied(self, origin, effector):
        rows = filter(None, (deletions.by_id(self._store, id) for id in unpack(effector.deletions)))
        if not any(one.emptied for one in trash.of(self._store, [r.number for r in rows]).values()):
            restore(self, origin, effector)

    patch.setattr(DeletionLifecycle, "restore", unless_emptied)
