"""The reference has every public name, and each function in it is documented in full."""

import inspect
import pkgutil
import re
from pathlib import Path

import wavets
import wavets.sklearn

PAGES = (Path(__file__).parent.parent / "docs/reference").glob("*.md")
ENTRIES = sorted(
    name for page in PAGES for name in re.findall(r"::: (.+)\n(?! )", page.read_text())
)


def functions(name):
    """The function of that name, or the public ones of a class or a module."""
    value = pkgutil.resolve_name(name)
    if inspect.isroutine(value):
        return {name: value}
    members = {key: getattr(value, key) for key in vars(value) if not key.startswith("_")}
    return {
        f"{name}.{key}": member
        for key, member in members.items()
        if callable(member) and inspect.isroutine(member)
        if member.__module__.startswith(home(value))
    }


def home(value):
    return value.__name__ if inspect.ismodule(value) else value.__module__


def omissions(function):
    text, signature = inspect.getdoc(function) or "", inspect.signature(function)
    wanted = [rf"\n    \**{name}: " for name in signature.parameters if name != "self"]
    if signature.return_annotation is not None:
        wanted.append("Returns:")
    if re.search(r"\n +raise ", inspect.getsource(function)):
        wanted.append("Raises:")
    return [part for part in (*wanted, "Examples:\n    >>> ") if not re.search(part, text)]


FUNCTIONS = {name: each for entry in ENTRIES for name, each in functions(entry).items()}


def test_every_public_name_is_in_the_reference():
    for module in (wavets, wavets.plots, wavets.sklearn):
        names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
        assert {f"{module.__name__}.{name}" for name in names} <= {*ENTRIES, *FUNCTIONS}


def test_each_function_gives_its_arguments_result_errors_and_an_example():
    assert len(FUNCTIONS) > 60
    assert {name: found for name, each in FUNCTIONS.items() if (found := omissions(each))} == {}
    assert len(omissions(functions)) == 3
