"""All use of SQLAlchemy's private parts, for 2.0 and 2.1. Start with `sessions`."""

from sqlalchemy.orm.attributes import instance_state

from refobjects.orm.compat.attributes import (
    around_set,
    check_reads,
    force_write,
    forget,
    has_unflushed,
    info,
    keep_owner_alive,
    members_in_memory,
    on_empty_load,
    refuse_edits_once_deleted,
    set_column,
    show_in,
)
from refobjects.orm.compat.ddl_events import call_ddl_listener, ddl_listeners
from refobjects.orm.compat.deleted import (
    State,
    deleted_error,
    explain_missing_rows,
    is_deleted,
    load_expired,
)
from refobjects.orm.compat.mappers import (
    DeclarativeType,
    properties,
    referred_table,
    set_back_populates,
    skip_relationships_in_flush,
    unmap,
)
from refobjects.orm.compat.sessions import SessionInternals, binds, change_class, on_new_session
from refobjects.orm.compat.statements import (
    has_returning,
    locks_rows,
    takes_rows,
    written_parameters,
)

__all__ = [
    "DeclarativeType",
    "SessionInternals",
    "State",
    "around_set",
    "binds",
    "call_ddl_listener",
    "change_class",
    "check_reads",
    "ddl_listeners",
    "deleted_error",
    "explain_missing_rows",
    "force_write",
    "forget",
    "has_returning",
    "has_unflushed",
    "info",
    "instance_state",
    "is_deleted",
    "keep_owner_alive",
    "load_expired",
    "locks_rows",
    "members_in_memory",
    "on_empty_load",
    "on_new_session",
    "properties",
    "referred_table",
    "refuse_edits_once_deleted",
    "set_back_populates",
    "set_column",
    "show_in",
    "skip_relationships_in_flush",
    "takes_rows",
    "unmap",
    "written_parameters",
]
