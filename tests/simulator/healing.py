"""The end of a history: every device comes back, and then the group is judged."""

from tests.simulator import local_sql
from tests.simulator.ledger import covers
from tests.simulator.models import spell
from tests.simulator.view import Violation

_ROUNDS = 14
_PARKED = """ UNION ALL SELECT '_ro_parked' FROM _ro_parked WHERE (value NOTNULL
    OR field NOT IN (SELECT number FROM _ro_key WHERE field GLOB '(cleared)~*'))"""
"""A record of cleared references ends as None, once they are put back."""
_BUT_MARKS = " AND field NOT IN (SELECT number FROM _ro_key WHERE field GLOB '(kept)~*')"
"""Release 1 parks a None beside a merge's mark, for as long as the object lives."""
_LEFTOVERS = " UNION ALL ".join(
    f"SELECT '{rows}' FROM {rows}"
    for rows in (
        "_ro_log",
        "_ro_held WHERE author IN (SELECT id FROM _ro_member WHERE cut ISNULL)",
        "_ro_hidden",
        "_ro_reliance",
        "_ro_object WHERE NOT shown",
        "_ro_deletion WHERE cause ISNULL",
        "_ro_inref WHERE drop_author NOTNULL OR loose NOTNULL",
    )
)


def heal(world):
    """Returns the deletions done and cancelled, or None if no member is left."""
    world.tell("healing:")
    latest = world.app.levels[-1]
    apps = [device for device in world.devices if not device.hub]
    for device in apps:
        if device.level is not latest:
            world.upgrade(device, latest)
    if not apps or not _unite(world) or not _come_to_rest(world):
        return None
    if len(world.app.levels) > 1:
        # An app upgrades at every start, which is when it converts what no upgrade has seen.
        for device in sorted(apps, key=lambda device: device.old):
            if device.old and world.troubled:
                world.update_library(device)
            if world.has_late_work:
                world.upgrade(device, latest)
                _come_to_rest(world)
    while world.wind_up(apps[0]):
        _come_to_rest(world)
    return _verify(world, apps)


def _unite(world):
    """The installs that are still apart merge into one group."""
    while members := [device for device in world.devices if device.look().active]:
        apart = [device for device in world.devices if device.view.group != members[0].view.group]
        if not apart:
            return True
        if not world.rejoin(apart[0], members[0]):
            raise Violation("liveness", f"{apart[0]} cannot merge into {members[0]}")
    return False


def _come_to_rest(world):
    for _ in range(_ROUNDS):
        members = [device for device in world.devices if device.look().active]
        if not members:
            return False
        if _round(world, members[0]):
            return True
    raise Violation("liveness", f"the group is not at rest after {_ROUNDS} rounds")


def _round(world, hub):
    """Lets every device exchange news with one. Returns whether all is settled."""
    spokes, refused = [device for device in world.devices if device is not hub], []
    for device in world.devices:
        if device.old and device.told_to_upgrade:
            world.update_library(device)
    for device in spokes:
        ours, theirs = device.look().seen, hub.look().seen
        unreported = ours == theirs and hub.view.vector != hub.view.frontier
        if (unreported or not covers(theirs, ours)) and not world.push(device, hub):
            refused.append(device)
    for device in spokes:
        if not hub.look().active:
            return False
        if device in refused or not (_is_level(device, hub) or world.push(hub, device)):
            _bring_back(world, device, hub)
    if not hub.look().active:
        return False
    for member in sorted(hub.view.members - {device.look().me for device in world.devices}):
        if member in hub.look().members:
            world.evict_member(hub, member, "a member that is gone")
    if hub.view.vector != hub.view.frontier or not all(_is_level(d, hub) for d in spokes):
        return False
    return not any(device.view.hidden and world.collect(device) for device in world.devices)


def _bring_back(world, device, hub):
    if world.sync(device, hub) or not hub.look().active:
        return
    if any(side.old and side.told_to_upgrade for side in (device, hub)):
        return
    ours, theirs = device.look(), hub.view
    both_in = ours.active and {ours.me, theirs.me} <= ours.members & theirs.members
    if both_in and not world.branches.count:
        raise Violation("liveness", f"the members {device} and {hub} cannot sync")
    world.rejoin(device, hub)


def _is_level(device, hub):
    ours, theirs = device.look(), hub.look()
    level = (ours.seen, ours.frontier) == (theirs.seen, theirs.frontier)
    return level and ours.active and ours.me in theirs.members


def _verify(world, apps):
    first, changed = apps[0], len(world.app.levels) > 1
    for device in world.devices:
        ours, theirs = device.look(), first.look()
        alike = ours.level.features == theirs.level.features  # Or only one may hide a cycle.
        if ours.shared() != theirs.shared() or (alike and ours.cells != theirs.cells):
            raise Violation("convergence", f"{device} and {first} differ")
        if device.hub and changed:  # It keeps what the revisions have added or dropped.
            continue
        for id, slot in sorted(k for k, value in ours.values.items() if theirs.values[k] != value):
            rule = "no trigger alters a replicated value" if slot == "tally" else "convergence"
            values = f"{ours.values[id, slot]!r} and {theirs.values[id, slot]!r}"
            raise Violation(rule, f"{device} and {first} show {values} for {spell(id)}.{slot}")
        parked = "" if changed else _PARKED + _BUT_MARKS * world.mixed
        for (rows,) in device.db.execute(_LEFTOVERS + parked).fetchall():
            raise Violation("liveness", f"{device} still has rows in {rows}")
        if local_sql.search_is_wrong(device.db):
            raise Violation("full-text triggers go on working", f"the index of {device} is wrong")
    outcomes = world.audit(first.view).run()
    device = world.rng.choice(world.devices)
    other = world.rng.choice(world.devices)
    against = () if other is device or device.old else (other.path,)
    for problem in device.program.call("check", *against):
        if not problem.startswith("the trigger counting"):
            raise Violation("check()", f"{device}: {problem}")
    return outcomes
