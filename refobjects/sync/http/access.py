"""Who may do what at a hub.

- A member shows its secret, whose hash is in its admission. An evicted one learns only that.
- An invitation belongs to the first device that shows it, and admits one member at a time.
  That device may retry until it has its file. After a deliberate eviction it may not.
"""

from __future__ import annotations

import hmac

import msgspec
from msgspec.structs import replace

from refobjects.engine.database import Database
from refobjects.engine.inbox import Dismissed
from refobjects.errors import BadMessage, NotAMember, OtherGroup, Unauthorized
from refobjects.membership import admissions, identities, invitations, kinship
from refobjects.protocol import messages
from refobjects.protocol.effectors import Evict
from refobjects.protocol.group import Group, Member
from refobjects.protocol.messages import Header
from refobjects.store.store import Store
from refobjects.sync import exchange
from refobjects.sync.http.wire import Credential, Joining, Lapsed


def identify(database: Database, bearer: str, *, active: bool = True) -> int:
    """The member whose credential this is. Unless `active`, an evicted one will do."""
    credential = Credential.parse(bearer)
    if credential is None:
        raise Unauthorized(
            "This needs a member's credential. A replica made with clone() or join() sends its own."
        )
    with database.read() as store:
        if credential.group != store.group.id:
            raise OtherGroup(
                "This replica belongs to another group. Check the address. If it is right, call "
                "merge_into(peer, token) to bring the replica's objects into the hub's group."
            )
        member = store.group.members.get(credential.member)
        if member is None:
            raise Unauthorized(
                "This member's admission has not arrived here. Sync the replica that it was "
                "cloned from with the hub first. If the hub was replaced or restored, sync the "
                "other devices first. If that does not help, rejoin this one with an invitation "
                "and replace=True."
            )
        if not hmac.compare_digest(member.credential, identities.credential(credential.secret)):
            raise Unauthorized("The credential is wrong. Rejoin with a new invitation.")
        if active:
            require_active(member)
        if store.state.dismissed:
            raise _hub_is_out()
        return member.id


def require_active(member: Member) -> None:
    if not member.active:
        raise NotAMember(
            f"{member.name!r} has left the group or was evicted. Rejoin with a new invitation."
        )


def _hub_is_out() -> NotAMember:
    return NotAMember(
        "The hub itself has left the group or was evicted. Sync with another member, or rejoin "
        "the hub."
    )


def respond(database: Database, member: int, data: bytes, is_current: bool) -> bytes:
    """One step of the exchange, with a member that `identify` has named."""
    header, _ = messages.decode(data)
    if header.sender != member:
        raise Unauthorized("The message comes from another member than the credential does.")
    with database.read() as store:
        if not store.group.members[member].active:
            return messages.encode(_dismissal(store.group, header))
    try:
        return exchange.respond(database, data, is_current)
    except Dismissed:
        raise _hub_is_out() from None


def _dismissal(group: Group, asking: Header) -> Header:
    """A former member's own header, cut down to what the hub holds.

    A leaver sees in it that its hand-over is complete. Nobody learns what the group has done since.
    """
    members, theirs = sorted({*asking.members, group.me}), asking.vector
    held = [min(theirs.get(member, 0), group.vector.get(member, 0)) for member in members]
    zeros = [0] * len(members)
    return replace(
        asking,
        sender=group.me,
        members=members,
        counters=held,
        hashes=zeros,
        unstable=held,
        unheard=zeros,
        evicted=[asking.sender],
        reports=[],
    )


def require_invitation(database: Database, token: str) -> None:
    with database.read() as store:
        invitations.find(store, token)


def examine(database: Database, token: str, body: bytes) -> None:
    """A refusal tells of the models, so an invitation that can admit nobody gets none."""
    with database.read() as store:
        invitation = invitations.find(store, token)
        is_used = invitation.member and not admissions.is_provisional(store, invitation.member)
        if is_used or invitation.expires <= database.context.now():
            return
        try:
            kinship.require_fit(store, msgspec.json.decode(body, type=kinship.Stranger))
        except (msgspec.DecodeError, UnicodeError, RecursionError, OverflowError) as error:
            raise BadMessage(f"The replica's schema cannot be read: {error}.") from None


def redeem(database: Database, token: str, joining: Joining) -> bytes:
    """Admits the bearer of an invitation, or prolongs its admission. Returns the group's id."""
    application, device = joining.application, identities.credential(joining.device)
    with database.write() as writer:
        store = writer.store
        if not store.may_write:
            raise _hub_is_out()
        invitation = invitations.find(store, token)
        earlier = invitation.member
        if _is_spent(store, invitation, device):
            raise Unauthorized("The invitation has been used. Ask for a new one.")
        if earlier == application.member:
            admissions.prolong(writer, earlier)
            return store.group.id
        if invitation.expires <= writer.context.now():
            raise Unauthorized("The invitation has expired. Ask for a new one.")
        if application.member in store.group.members:
            raise Lapsed("The admission has lapsed. Join again.")
        if earlier:
            admissions.confirm(store, earlier)
            writer.emit(Evict(earlier))
        admissions.admit(writer, application)
        invitation.device, invitation.member = device, application.member
        invitations.save(store, invitation)
        return store.group.id


def _is_spent(store: Store, invitation: invitations.Invitation, device: bytes) -> bool:
    if invitation.device and not hmac.compare_digest(invitation.device, device):
        return True
    return bool(invitation.member) and not admissions.is_provisional(store, invitation.member)
