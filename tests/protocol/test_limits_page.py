import re
from pathlib import Path

import msgspec.inspect

from refobjects.protocol import limits
from refobjects.protocol.effectors import Effector
from refobjects.protocol.entries import Head
from refobjects.protocol.messages import Header, Span

PAGE = Path(__file__).parents[2] / "docs" / "limits.md"
UNITS = {"": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30}


def test_the_page_states_every_limit_with_its_value():
    rows = re.findall(r"\| ([\d,]+) ?(\w*) \| `(\w+)` \|", PAGE.read_text("utf-8"))
    stated = {name: int(number.replace(",", "")) * UNITS[unit] for number, unit, name in rows}
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}


def depth(type):
    """Fails on a type that would take a value of any shape."""
    kinds = msgspec.inspect
    assert not isinstance(type, kinds.AnyType | kinds.RawType | kinds.CustomType)
    match type:
        case kinds.StructType():
            assert type.forbid_unknown_fields
            return 1 + max(depth(field.type) for field in type.fields)
        case kinds.ListType():
            return 1 + depth(type.item_type)
        case kinds.TupleType():
            return 1 + max(map(depth, type.item_types))
        case kinds.DictType():
            return 1 + depth(type.value_type)
        case kinds.UnionType():
            return max(map(depth, type.types))
    return 0


def test_no_type_on_the_wire_nests_deeper_than_the_limit():
    types = msgspec.inspect.multi_type_info([Header, list[Span], Head, Effector])
    assert 1 < max(map(depth, types)) <= limits.NESTING
