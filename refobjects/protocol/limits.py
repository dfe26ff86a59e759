"""Every size limit. A writer stays under them, and a reader refuses what is over them."""

KiB = 1024
MiB = 1024 * KiB

ROWS_PER_EFFECTOR = 4096
"""Generators cut their work into effectors of at most this many rows..."""
EFFECTOR_TARGET = 1 * MiB
"""...and about this many bytes."""
EFFECTOR = 64 * MiB
"""One effector, and so one row or one deletion's ids."""
DENSE_EFFECTOR = 4 * MiB
"""Above this size an effector may hold only a few values, which bounds its decoded size."""
SPARSE_VALUES = 20_000
ENTRY = 1024 * MiB
"""One transaction."""
PIECE = 256 * KiB
"""Entries are stored and sent in pieces of this size."""
FRAME_TARGET = 1 * MiB
FRAME = 4 * MiB
"""One frame of a message, unpacked. A reader holds one frame at a time."""
ROUND = 8 * MiB
"""The entries that one step of a sync carries, unpacked."""
MESSAGE = 2048 * MiB
"""All the frames of one message, unpacked."""
HELD_BYTES = 2048 * MiB
HELD_PIECES = 200_000
"""Entries that wait for their past."""
MEMBERS = 10_000
"""The members that a group ever admits, evicted ones included."""
REPORT_VALUES = 400_000
"""The counters of passed-on reports in one message."""
NESTING = 5
"""Arrays within arrays, anywhere in a message. A JSON value is text, so its depth is free."""
COLUMNS = 2000
"""The columns of one model, as in SQLite: its id, its plain fields and its Refs."""
KEY = 1000
"""The characters in the key of a model or a field."""
REVISION = 200
"""The characters in a revision's id."""
NAME = 200
"""The characters in a member's name."""
PARCEL = 2 * MiB
"""The entries in one file of a shared folder or one item of a stream, unpacked."""
RELAYED = 16 * MiB
"""One such file or item, as stored."""
