"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import configparser
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "wavets"
JOBS = {"forecast", "detect", "labels", "impute", "tasks", "legacy"}
# Which of these a schema has tells its task as surely as the task's name does.
TELLTALES = {"targets", "label", "classes", "labels_steps"}


def conditions(tree):
    """Each expression that is tested for truth."""
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While):
            yield node.test
        elif isinstance(node, ast.comprehension):
            yield from node.ifs
        elif isinstance(node, ast.BoolOp):
            yield from node.values[:-1]
            if isinstance(node.op, ast.And):
                yield node.values[-1]
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            yield node.operand
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "bool":
            yield from node.args


def lines_that_ask_the_task(source):
    tree = ast.parse(source)
    asking = [
        node
        for node in conditions(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in TELLTALES
        and ast.unparse(node.value).endswith("schema")
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            sides = [ast.unparse(side) for side in (node.left, *node.comparators)]
            if any(side == "task" or side.endswith(".task") for side in sides):
                asking.append(node)
    return sorted({node.lineno for node in asking})


@pytest.mark.parametrize(
    "source",
    [
        "x = 1 if config.task == 'forecast' else 0",
        "x = task in ('classify', 'regress')",
        "x = 2 * bool(model.schema.targets)",
        "x = y and not self._schema.labels_steps",
    ],
)
def test_asking_for_the_task_is_noticed(source):
    assert lines_that_ask_the_task(source) == [1]


def test_nothing_outside_the_jobs_asks_which_task_it_is():
    outside = [p for p in PACKAGE.rglob("*.py") if p.relative_to(PACKAGE).parts[0] not in JOBS]
    found = {str(path): lines_that_ask_the_task(path.read_text()) for path in outside}
    assert len(found) > 50
    assert {name: lines for name, lines in found.items() if lines} == {}


def test_every_package_is_in_the_wheel():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {
        ".".join(path.parent.relative_to(ROOT).parts) for path in PACKAGE.rglob("__init__.py")
    }
    assert packages - set(setup["options"]["packages"].split()) == set()
