"""One device: a replica, and the background sync that keeps it level with a hub."""

from collections.abc import Callable
from pathlib import Path
from uuid import UUID

from demo_app import view
from demo_app.board import DELETABLE, Action
from demo_app.form import Form, Invalid
from demo_app.models import Attachment, Base
from refobjects import (
    BadMessage,
    NotAMember,
    RejoinReport,
    Replica,
    ReplicaForked,
    SyncState,
    Unauthorized,
)

ALEMBIC = Path(__file__).parents[1] / "alembic.ini"
HUB = "hub"


def open_upgraded(path: Path) -> Replica:
    """The file may come from an older version of the app."""
    with Replica.open(path) as replica:
        replica.upgrade(ALEMBIC)
    return Replica.open(path, Base)


class Device:
    def __init__(self, path: Path, hub: str, invitation: Callable[[], str]) -> None:
        """The first run joins the hub with an `invitation()`. Later ones need no network."""
        self.name = path.stem
        self.hub = hub
        self.changes = 0
        """Grows whenever the page has something new to show."""
        self._offline = path.with_suffix(".offline")
        if path.exists():
            self.replica = open_upgraded(path)
        else:
            self.replica = Replica.join(hub, path, Base, name=self.name, token=invitation())
        self._mentions = view.mentions(self.replica)
        self._discarded: dict[UUID, str] = {}
        """What was edited here while another device deleted it: the table, by id."""
        self.replica.subscribe(self._changed)
        self.sync = self.replica.sync_in_background(
            hub, on_state=self._sync_changed, paused=self._offline.exists()
        )

    def _changed(self, _: object) -> None:
        self.changes += 1

    def _sync_changed(self, state: SyncState) -> None:
        if state.phase == "synced" and state.report:
            self._discarded.update({id: table for table, id in state.report.discarded})
        self._changed(state)
        if state.phase == "synced":
            # News of the others may prove that nobody can reach an attachment any more.
            self.replica.collect()

    def commit(self, action: Action, form: Form) -> UUID:
        # With the lock taken first, sync cannot change what the action has just read.
        with self.replica.begin(lock=True) as session:
            changed = action(session, form)
            self._mentions[changed.id] = view.mention(changed)
            return changed.id

    def empty_trash(self, ids: set[UUID]) -> None:
        if chosen := [one for one in self.replica.trash() if one.id in ids]:
            self.replica.empty_trash(*chosen)

    def dismiss(self, discarded: UUID) -> None:
        self._discarded.pop(discarded, None)
        self._changed(discarded)

    def set_online(self, online: bool) -> None:
        if online:
            self._offline.unlink(missing_ok=True)
            self.sync.resume()
        else:
            self._offline.touch()
            self.sync.pause()

    def evict(self, name: str) -> None:
        if name == HUB:
            raise Invalid("The hub cannot be evicted: every device syncs through it.")
        self.replica.evict(name)

    def rejoin(self, token: str) -> RejoinReport:
        if self._offline.exists():
            raise Invalid("Switch this device online first.")
        report = self.replica.rejoin(self.hub, token=token)
        self.sync.sync_now()
        return report

    def state(self) -> view.Json:
        status = self.replica.status()
        link, problem = _link(self.sync.state, status.name)
        others = [member for member in status.members if member.active and not member.is_self]
        return {
            "name": self.name,
            "file": str(self.replica.path),
            "link": link,
            "problem": problem,
            "unsent": min((member.lacks for member in others), default=0),
            "members": [
                view.member(one, one in others and one.name != HUB) for one in status.members
            ],
            "conflicts": [view.conflict(one) for one in self.replica.conflicts()],
            "deletions": [
                view.deletion(one)
                for one in self.replica.deletions()
                if one.table != Attachment.__tablename__
            ],
            "trash": [view.trashed(one) for one in self.replica.trash()],
            "discarded": self._lost_edits(),
            **view.board(self.replica),
        }

    def _lost_edits(self) -> list[view.Json]:
        """Forgets those whose object is back."""
        with self.replica.session() as session:
            for id, table in self._discarded.copy().items():
                if table not in DELETABLE or session.get(DELETABLE[table], id) is not None:
                    self._discarded.pop(id, None)
        return [
            {"table": table, "id": id, **self._mentions.get(id, {})}
            for id, table in self._discarded.copy().items()
        ]

    def close(self) -> None:
        self.replica.close()


def _link(state: SyncState, name: str) -> tuple[str, str]:
    """How the device stands with its hub, and what is wrong, if anything."""
    match state.error:
        case _ if state.phase == "paused":
            return "offline", ""
        case None:
            return "synced" if state.phase == "synced" else "syncing", ""
        case ReplicaForked() if state.error.member == name:
            return "excluded", "Its database was copied, or restored from a backup."
        case NotAMember() if not isinstance(state.error, BadMessage):  # Else it is another group.
            return "excluded", "It was evicted, so it can only be read."
        case Unauthorized():
            return "excluded", "The hub does not accept it any more."
        case _:
            return "failing", str(state.error)
