"""The app's calls that release 1 lacks. Like the others, they use public names alone."""

from uuid import UUID

import sqlalchemy as sa

import refobjects
from tests.simulator.program import Program


class MergingProgram(Program):
    def create(self, rows, bulk):
        """As in SQLAlchemy, a bulk insert leaves the lists that are loaded as they were."""
        super().create(rows, bulk)
        for one in list(self.session) if bulk else ():
            if isinstance(one, self.models.Folder):
                self.session.expire(one, ["notes"])

    def increase(self, model, id, column, amount, bulk):
        """By an expression, which SQLite works out."""
        cls = self._class(model)
        more = getattr(cls, column) + amount
        if bulk:
            self.session.execute(
                sa.update(cls).where(cls.id == UUID(bytes=id)).values({column: more})
            )
        else:
            setattr(self._get(model, id), column, more)
            self.session.flush()

    def place(self, note, folder, index, way):
        """Returns the list as it is before the flush, after it, and loaded afresh."""
        note, folder = self._get("note", note), self._get("folder", folder)
        others = [one for one in folder.notes if one is not note]
        if way == "move_before" and index < len(others):
            note.move_before(others[index])
        elif way == "assign":
            folder.notes = [*others[:index], note, *others[index:]]
        else:
            if way == "remove":
                self.session.get_one(type(folder), note.folder_id).notes.remove(note)
            folder.notes.insert(index, note)
        seen = [list(folder.notes)] if way != "move_before" else []
        self.session.flush()
        seen.append(list(folder.notes))
        self.session.expire(folder)
        return [[one.id.bytes for one in notes] for notes in (*seen, folder.notes)]

    def lists(self):
        with self._session() as session:
            folders = session.scalars(sa.select(self.models.Folder))
            return {one.id.bytes: [note.id.bytes for note in one.notes] for one in folders}

    def erase(self, named):
        refobjects.delete(*(self._get(*one) for one in named), trash=False)

    def trash(self):
        return {deletion.id.bytes for deletion in self.replica.trash()}

    def restore(self, id):
        self.replica.deletion(UUID(bytes=id)).restore()

    def empty(self, ids):
        return self.replica.empty_trash(*(self.replica.deletion(UUID(bytes=id)) for id in ids))

    def conflicts(self, kind):
        return [one for one in self.replica.conflicts() if one.kind == kind]

    def hold(self, model, id, detached):
        self.let_go()
        session = self._session()
        self.held = session, session.get_one(self._class(model), UUID(bytes=id))
        if model == "folder":
            len(self.held[1].notes)
        if detached:
            session.close()

    def save_held(self, values):
        """The value of a list is a move: from one index to another."""
        session, found = self.held
        try:
            for name, value in values.items():
                if name == "notes":
                    found.notes.insert(value[1], found.notes[value[0]])
                else:
                    setattr(found, name, value)
            session.add(found)
            session.commit()
        finally:
            self.let_go()
