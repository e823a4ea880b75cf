"""The source is written for a power engineer who knows numpy. These are the rules of that which a program can check."""

import ast
from collections import defaultdict
from functools import cache

from tests.support import ROOT

FOLDERS = ("feederlens", "agent", "drivers", "benchmarks", "examples")
#: Names that are defined in several modules, and mean the same in each.
SAME_THING = {"configure", "run"}  # of each command
SAME_THING |= {"read_readings", "read_sensors"}  # a reader, and the public function that wraps it
SAME_THING |= {"predict", "update"}  # the filter's equations, and the learned method's steps around them


@cache
def modules():
    paths = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    own = [path for path in paths if not path.is_relative_to(ROOT / "benchmarks" / "work")]
    return {str(path.relative_to(ROOT)): ast.parse(path.read_text()) for path in own}


def places(breaks_rule):
    return [f"{name}:{node.lineno}" for name, tree in modules().items() for node in ast.walk(tree) if breaks_rule(node)]


def assigns_several_values(node):
    return (
        isinstance(node, ast.Assign)
        and isinstance(node.value, ast.Tuple)
        and any(isinstance(target, ast.Tuple) for target in node.targets)
    )


def is_sequence(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)
    return is_text or isinstance(node, ast.List | ast.Tuple | ast.JoinedStr | ast.ListComp)


def is_truth_value(node):
    if isinstance(node, ast.Call):
        return ast.unparse(node.func).rpartition(".")[2] in {"bool", "any", "all", "isinstance", "startswith"}
    if isinstance(node, ast.Name | ast.Attribute):
        return ast.unparse(node).rpartition(".")[2].lstrip("_").startswith(("is_", "has_"))
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_negation or isinstance(node, ast.Compare | ast.BoolOp)


def multiplies_a_sequence_by_a_boolean(node):
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    sides = node.left, node.right
    return any(map(is_sequence, sides)) and any(map(is_truth_value, sides))


def takes_an_option_by_position(node):
    """An option is a parameter with a default. A function's only parameter cannot be taken for another."""
    if not (isinstance(node, ast.FunctionDef) and node.args.defaults):
        return False
    return len([parameter for parameter in node.args.args if parameter.arg not in ("self", "cls")]) > 1


def test_each_value_is_assigned_on_a_line_of_its_own():
    assert places(assigns_several_values) == []


def test_no_sequence_is_multiplied_by_a_boolean():
    assert places(multiplies_a_sequence_by_a_boolean) == []


def test_options_are_keyword_only():
    assert places(takes_an_option_by_position) == []


def test_one_name_means_one_thing():
    defined = defaultdict(list)
    for name, tree in modules().items():
        if name.startswith(("agent", "drivers")):
            for node in tree.body:
                if isinstance(node, ast.ClassDef | ast.FunctionDef) and not node.name.startswith("_"):
                    defined[node.name].append(name)
    assert {name: where for name, where in defined.items() if len(where) > 1 and name not in SAME_THING} == {}
