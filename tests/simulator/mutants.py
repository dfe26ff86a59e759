"""The protocol with one of its rules taken out. Each function patches the product from outside."""

from refobjects.engine import link_batch
from refobjects.engine.deletion_lifecycle import DeletionLifecycle
from refobjects.generators import reachability
from refobjects.membership import snapshot
from refobjects.protocol.group import Group
from refobjects.protocol.ids import deletion_dot, unpack
from refobjects.store import deletions, inrefs, transfer


def _after(patch, owner, name, action):
    original = getattr(owner, name)

    def wrapped(first, *rest):
        original(first, *rest)
        action(first)

    patch.setattr(owner, name, wrapped)


def _forget_dropped(db, condition):
    db.execute(f"DELETE FROM _ro_inref WHERE {condition}")


def dropped_inrefs_go_at_once(patch):
    _after(
        patch,
        link_batch.LinkBatch,
        "flush",
        lambda self: _forget_dropped(self._store.db, "drop_author"),
    )


def a_later_reference_does_not_cancel(patch):
    patch.setattr(DeletionLifecycle, "referred_to", lambda *_: None)


def an_earlier_reference_does_not_cancel(patch):
    patch.setattr(DeletionLifecycle, "_concurrent_reference", lambda *_: None)


def cancelling_does_not_spread(patch):
    patch.setattr(deletions, "dependants", lambda *_: [])


def stable_cancellations_are_forgotten(patch):
    rely = DeletionLifecycle._rely

    def forgetful(self, number, delete):
        is_stable = self._store.group.is_stable
        known = [id for id in unpack(delete.relies_on) if not is_stable(*deletion_dot(id))]
        return rely(self, number, type(delete)(delete.id, delete.objects, b"".join(known)))

    patch.setattr(DeletionLifecycle, "_rely", forgetful)


def snapshots_leave_out_cancellations(patch):
    def forget(database):
        with database.write() as writer:
            writer.store.db.execute("DELETE FROM _ro_deletion WHERE cause NOTNULL")

    _after(patch, snapshot, "take_over", forget)


def purging_does_not_wait(patch):
    between = deletions.pending_between
    patch.setattr(deletions, "pending_between", lambda s, *_: between(s, {}, s.group.vector))


def nothing_is_purged(patch):
    patch.setattr(deletions, "pending_between", lambda *_: [])


def a_purge_takes_its_inrefs_at_once(patch):
    own_dot = "(drop_author, drop_counter) = (author, counter)"
    _after(patch, inrefs, "release_objects", lambda store: _forget_dropped(store.db, own_dot))


def an_unstable_creation_may_be_collected(patch):
    dots = reachability.unstable_dots
    patch.setattr(
        reachability,
        "unstable_dots",
        lambda store, group: dots(store, [found._replace(counter=0) for found in group]),
    )


def an_unstable_drop_may_be_collected(patch):
    dots = reachability.unstable_dots
    patch.setattr(
        reachability,
        "unstable_dots",
        lambda store, group: dots(store, [found._replace(number=0) for found in group]),
    )


def reports_count_at_once(patch):
    def count(self):
        for member in self.members.values():
            member.report, member.early = member.heard, {}
            self.changed.add(member.id)

    patch.setattr(Group, "count_reports", count)


def the_frontier_does_not_wait_for_evictions(patch):
    patch.setattr(Group, "_all_saw_evictions", lambda *_: True)


def a_frontier_is_adopted_at_once(patch):
    adoptable = Group.adoptable
    patch.setattr(Group, "adoptable", lambda self, _, frontier: adoptable(self, frontier, frontier))


def a_newcomer_counts_only_once_heard_from(patch):
    others = Group.others
    patch.setattr(
        Group, "others", lambda self: [m for m in others(self) if m.place or m.sponsor == self.me]
    )


def snapshots_hold_secrets(patch):
    patch.setattr(transfer, "PRIVATE", ())


def eviction_does_not_spread(patch):
    patch.setattr(Group, "_evict_admitted", lambda *_: None)


def evicted_entries_are_not_held_back(patch):
    patch.setattr(Group, "vouched", lambda *_: True)


def only_counted_reports_vouch(patch):
    patch.setattr(
        Group,
        "vouched",
        lambda self, author, n, _: any(m.report.get(author, 0) >= n for m in self.others()),
    )
