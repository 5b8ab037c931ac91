"""The learner has few tuning constants, and none that hides in a line of code."""

import ast
from pathlib import Path

import cvx_adapton.online

MODULES = {it: ast.parse(it.read_text("utf-8")) for it in Path(cvx_adapton.online.__file__).parent.rglob("*.py")}
# Where a number tunes nothing, or is the default of a user's option.
EXEMPT = {"stacklevel", "linewidth", "most"}


def numbers(node):
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        yield node
    elif not isinstance(node, ast.arguments) and not (isinstance(node, ast.keyword) and node.arg in EXEMPT):
        for child in ast.iter_child_nodes(node):
            yield from numbers(child)


def test_there_are_at_most_45_named_numbers():
    named = [it for tree in MODULES.values() for it in tree.body if isinstance(it, ast.Assign)]
    plain = [it.targets[0].id for it in named if isinstance(it.value, ast.Constant) and list(numbers(it))]
    assert 30 < len(set(plain) - {"ALGORITHM_VERSION"}) <= 45 and len(set(plain)) == len(plain)


def test_functions_hold_no_number_but_those_of_indices_squares_and_halves():
    functions = [(path, it) for path, tree in MODULES.items() for it in ast.walk(tree) if type(it) is ast.FunctionDef]
    found = [(path.name, it.lineno) for path, node in functions for it in numbers(node) if it.value not in range(4)]
    assert not found
