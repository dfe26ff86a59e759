"""Merging histories that once went wrong."""


def test_a_record_of_cleared_references_lets_go_of_a_purged_source(stage):
    _, note, a, _ = stage.furnished(2)
    a.assign(note, "tag", tag := a.create("tag"))
    deletion = a.delete(tag)
    a.delete(note)
    a.restores(deletion)
    a.empties()
    assert stage.heal() == (1, 1)


def test_a_reference_that_a_merge_of_duplicates_moved_is_no_lost_edit(stage):
    _, note, a, b = stage.furnished(2)
    a.create("tag", code="same")
    b.assign(note, "tag", b.create("tag", code="same"))
    b.tells(a)
    b.erase(note)
    b.tells(a)
    assert a.device.program.discarded == []
    stage.heal()
