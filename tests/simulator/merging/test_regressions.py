"""Merging histories that once went wrong."""


def test_a_record_of_cleared_references_lets_go_of_a_purged_source(stage):
    _, note, a, _ = stage.furnished(2)
    a.assign(note, "tag", tag := a.create("tag"))
    deletion = a.delete(tag)
    a.delete(note)
    a.restores(deletion)
    a.empties()
    assert stage.heal() == (1, 1)
