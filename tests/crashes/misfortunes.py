"""What happens to a scenario. Each function checks the wreck, and yields how far it had got."""

import signal
from itertools import count

from tests.crashes.disk import Disk
from tests.crashes.stage import Fate
from tests.crashes.tracing import SYNCS

DECISIVE = ("commit", "link", "backup", "replace")
CUTS_OF_ONE_TRACE = 25
SMALL_WAL = 32 * 1024
"""A limit at which most commits are followed by a checkpoint."""
_CLEAR_ERRORS = ("StorageError", "PeerUnavailable")


def kills(stage, rng):
    """Real `kill -9`s: around each decisive call first, and then at random.

    The child counts its calls into SQLite and the file system. At a chosen one it either dies on
    the spot, or runs on and is killed from outside a moment later, which can land inside a write.
    A kill counts only if the operation had begun and was not yet over.
    """
    stage.reset()
    [(calls,)] = stage.play(moment=-1).all("end")
    decisive = [at for at, call in enumerate(calls) if call in DECISIVE]
    planned, missed = [*decisive, *(at + 1 for at in decisive)], 0
    rng.shuffle(planned)
    for attempt in count():
        if planned:
            misfortune = {"moment": planned.pop()}
        elif attempt % 2:
            misfortune = {"moment": rng.choice(decisive), "delay": rng.uniform(0, 0.0005)}
        else:
            misfortune = {"moment": rng.randrange(len(calls)), **_settings(rng)}
        stage.reset()
        fate = stage.play(**misfortune)
        assert fate.all("error") == []
        progress = _recover(stage, fate, misfortune)
        if fate.exit == -signal.SIGKILL and fate.all("begin") and not fate.all("end"):
            missed = 0
            yield progress, bool(planned)
        else:
            missed += 1
            assert missed < 20, "the kills are not landing inside the operation"


def power_cuts(stage, rng, **settings):
    """Half of them come just before a sync ends, or just after something was acknowledged."""
    while True:
        stage.reset()
        fate, calls = stage.trace(**_settings(rng), **settings)
        assert fate.all("end"), fate.all("error")
        _require_complete(stage, calls)
        begun = next(at for at, call in enumerate(calls) if call.name == "told") + 1
        moments = range(begun, len(calls) + 1)
        tense = [
            at for at in moments[:-1] if calls[at].name in SYNCS or calls[at - 1].name == "told"
        ]
        for cut in range(CUTS_OF_ONE_TRACE):
            yield cut_power(stage, rng, calls[: rng.choice(tense if cut % 2 else moments)])


def io_errors(stage, rng):
    """One call fails, or that and all later ones of its kind. Then the power may fail too."""
    stage.reset()
    _, calls = stage.trace()
    by_name = {}
    for call in calls:
        if call.name != "told" and not call.name.startswith("open"):
            by_name.setdefault(call.name, []).append(call.turn)
    by_name["pread64"] = range(1, 100)
    while True:
        name = rng.choice(sorted(by_name))
        lasting = rng.random() < 0.3
        error = rng.choice(["EIO", "ENOSPC"]) if name != "pread64" else "EIO"
        inject = f"{name}:error={error}:when={rng.choice(by_name[name])}{'+' * lasting}"
        stage.reset()
        fate, calls = stage.trace(inject=inject)
        for kind, _, traceback in fate.all("error"):
            assert kind in _CLEAR_ERRORS, f"{inject}\n{traceback}"
        assert fate.all("error") or fate.all("end"), inject
        _require_complete(stage, calls, inject)
        if rng.random() < 0.5:
            _recover(stage, fate, inject)
        else:
            cut_power(stage, rng, calls, inject)
        yield bool(fate.all("error"))


def cut_power(stage, rng, calls, why=""):
    """Some of the machines lose power after these calls. The others' processes are killed."""
    disk = replayed(stage, calls)
    machines = sorted(disk.root.names)
    machines = rng.sample(machines, rng.randint(1, len(machines)))
    stage.reset(disk.after(rng, machines))
    told = Fate(0, [call.data for call in calls if call.name == "told"])
    last = [(call.name, [path.name for path in call.paths]) for call in calls[-4:]]
    return _recover(stage, told, f"{why} power cut of {machines} after {last}")


def replayed(stage, calls):
    disk = Disk(stage.folder, stage.files)
    for call in calls:
        disk.apply(call)
    return disk


def _require_complete(stage, calls, why=""):
    """If the trace has missed a change to a file, its power cuts would prove nothing."""
    real, modelled = stage.contents(), replayed(stage, calls).after()
    assert sorted(real) == sorted(modelled), (why, set(real) ^ set(modelled))
    # The WAL's index is written through memory, and made anew after a crash.
    differing = [p for p in real if real[p] != modelled[p] and not p.name.endswith("-shm")]
    assert differing == [], (why, differing)


def _settings(rng):
    return {"wal_limit": SMALL_WAL} if rng.random() < 0.5 else {}


def _recover(stage, fate, misfortune):
    try:
        return stage.recover(fate)
    except BaseException as error:
        error.add_note(f"In {stage.name}, with {fate.acknowledged} acknowledged: {misfortune}")
        raise
