"""Rules for the shape of the code that no linter checks."""

import ast
from pathlib import Path

import bitcharge

PACKAGE = Path(bitcharge.__file__).parent
MOST_ATTRIBUTES = 16


def nodes_in(*folders):
    for folder in folders:
        for path in (PACKAGE / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                yield path, node


def is_write(node):
    return isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)


def is_of_self(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id == "self"


def attributes_of(class_node):
    fields = {node.target.id for node in class_node.body if isinstance(node, ast.AnnAssign)}
    writes = filter(is_write, ast.walk(class_node))
    return fields | {write.attr for write in writes if is_of_self(write)}


def test_no_class_of_the_station_or_the_ev_holds_more_than_a_reader_can():
    counts = {
        (path.name, node.name): len(attributes_of(node))
        for path, node in nodes_in("station", "ev_client")
        if isinstance(node, ast.ClassDef)
    }
    assert counts["ev.py", "Ev"] > 0
    assert {name: count for name, count in counts.items() if count > MOST_ATTRIBUTES} == {}


def test_no_object_of_the_wallbox_writes_to_another():
    writes = [(path, node) for path, node in nodes_in("ev_client/wallbox") if is_write(node)]
    assert writes
    assert [(path.name, node.lineno) for path, node in writes if not is_of_self(node)] == []
