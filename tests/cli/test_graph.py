import re

import pytest

from tests.cli.running import data, invoke, run
from tests.helpers import add, edit, remove, settle
from tests.music import Album, Artist, Genre, Track


def labels(graph):
    return {node["label"]: node for node in graph["nodes"]}


def test_depth_and_size_bound_the_graph(group):
    [laptop] = group("laptop")
    album = Album(title="Blue", artist=Artist(name="Joni"))
    track = add(laptop, *(Track(name=f"t{n}", album=album) for n in range(20)))
    assert list(labels(data("graph", laptop, track, "--depth", 0))) == ["t0"]
    near = data("graph", laptop, track, "--depth", 1)
    assert [node["omitted"] for node in near["nodes"]] == [0, 20]
    assert near["edges"] == [
        {"source": str(track), "field": "album", "target": str(album.id)}
        | {"conflicted": False, "cycle": False}
    ]
    whole = data("graph", laptop, track, "--limit", 22)
    assert (len(whole["nodes"]), len(whole["edges"]), whole["truncated"]) == (22, 21, False)
    cut = data("graph", laptop, track, "--limit", 5)
    assert (len(cut["nodes"]), cut["truncated"]) == (5, True)
    assert "Joni" in labels(cut) and labels(cut)["Blue"]["omitted"] == 17
    result = invoke("graph", laptop, track, "--limit", 5)
    assert "+17 more" in result.stdout and "--limit" in result.stderr


def test_a_cycle_is_drawn_once(group):
    [laptop] = group("laptop")
    folk = add(laptop, Genre(name="Folk"))
    edit(laptop, Genre, folk, parent_id=folk)
    drawn = data("graph", laptop, folk, "--depth", 1000)
    assert (len(drawn["nodes"]), len(drawn["edges"]), drawn["nodes"][0]["omitted"]) == (1, 1, 0)


def test_hidden_and_conflicted_objects_are_marked(group):
    laptop, phone = group("laptop", "phone")
    album = Album(title="Blue", artist=Artist(name="Joni"))
    track = add(laptop, Track(name="River", album=album))
    settle(laptop, phone)
    for replica, name in ((laptop, "Nina"), (phone, "Ella")):
        edit(replica, Album, album.id, artist=Artist(name=name))
    settle(laptop, phone)
    deletion = remove(laptop, Track, track)
    nodes = labels(data("graph", laptop, deletion.id))
    assert {name: (n["state"], n["conflicted"]) for name, n in nodes.items()} == {
        "River": ("hidden", False),
        "Blue": ("visible", True),
        "Nina": ("visible", False),
        "Ella": ("visible", False),
    }
    mermaid = run("graph", laptop, track)
    assert mermaid.startswith("flowchart LR\n")
    assert f'n0["River<br/>track {track.hex[-8:]}<br/>(hidden)"]' in mermaid
    assert 'n0 -.->|"album"| n1' in mermaid
    assert mermaid.count('-->|"artist (conflict)"|') == 2
    assert "class n0 ro_hidden" in mermaid and "class n1 ro_conflicted" in mermaid
    dot = run("graph", laptop, track, "--format", "dot")
    assert 'n0 -> n1 [label="album", style=dashed];' in dot
    assert dot.count('[label="artist (conflict)", color=') == 2


def test_labels_stay_text(group):
    [laptop] = group("laptop")
    name = '"]; x --> <b>`#1`</b> &lt; %% \\'
    id = add(laptop, Artist(name=name))
    [label] = re.findall(r'n0\["<p>([^"<>`%&]*)<br/>', run("graph", laptop, id))
    assert re.sub(r"#(\d+);", lambda code: chr(int(code[1])), label) == name
    assert "#36;#36;" not in run("graph", laptop, add(laptop, Artist(name="$$$x$$")))
    dot = run("graph", laptop, id, "--format", "dot")
    assert 'n0 [label="\\"]; x --> <b>`#1`</b> &amp;lt; %% \\\\\\nartist' in dot


@pytest.mark.parametrize(
    "name", ["1. Intro", "- todo", "12) a", "# h", "a `b`", "a *b*", "__b__", "a@b.co", "[a](b)"]
)
def test_f54_a_name_that_reads_as_markdown_is_put_in_a_block_of_html(group, name):
    """Mermaid 11.4, 11.12, 11.17 and 12.4 draw these as they are written."""
    [laptop] = group("laptop")
    drawn = run("graph", laptop, add(laptop, Artist(name=name)))
    [label] = re.findall(r'n0\["<p>(.*)<br/>artist \w+</p>"\]', drawn)
    assert re.sub(r"#(\d+);", lambda code: chr(int(code[1])), label) == name
