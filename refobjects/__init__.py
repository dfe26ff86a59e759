"""Offline-first SQLAlchemy models whose references never dangle.

The names imported here are the public ones. To read the code, start with `replica`.
"""

from typing import TYPE_CHECKING

from refobjects.errors import (
    BadMessage,
    DeclarationError,
    NotAMember,
    NotYetStable,
    ObjectDeleted,
    PeerUnavailable,
    RefConflict,
    RefObjectsError,
    RefTypeError,
    ReplicaForked,
    RootObject,
    SchemaMismatch,
    StillReferenced,
    StorageError,
    Unauthorized,
    Unreachable,
    WriteRefused,
)
from refobjects.orm.declaring.field_types import Backrefs, Ref, RefSet, backrefs, ref
from refobjects.orm.driver.capture import DuplicateValue
from refobjects.orm.model import Model, delete
from refobjects.replica import Replica
from refobjects.results import (
    Cancellation,
    Change,
    Conflict,
    Deletion,
    MemberStatus,
    Referrer,
    RejoinReport,
    Status,
    SyncProgress,
    SyncReport,
    SyncState,
)
from refobjects.sync.background import BackgroundSync

if TYPE_CHECKING:
    # In a dataclass, checkers take any other function's result for the field's default.
    from sqlalchemy.orm import mapped_column as merged
else:
    from refobjects.orm.declaring.merged_columns import merged

__all__ = [
    "BackgroundSync",
    "Backrefs",
    "BadMessage",
    "Cancellation",
    "Change",
    "Conflict",
    "DeclarationError",
    "Deletion",
    "DuplicateValue",
    "MemberStatus",
    "Model",
    "NotAMember",
    "NotYetStable",
    "ObjectDeleted",
    "PeerUnavailable",
    "Ref",
    "RefConflict",
    "RefObjectsError",
    "RefSet",
    "RefTypeError",
    "Referrer",
    "RejoinReport",
    "Replica",
    "ReplicaForked",
    "RootObject",
    "SchemaMismatch",
    "Status",
    "StillReferenced",
    "StorageError",
    "SyncProgress",
    "SyncReport",
    "SyncState",
    "Unauthorized",
    "Unreachable",
    "WriteRefused",
    "backrefs",
    "delete",
    "merged",
    "ref",
]
