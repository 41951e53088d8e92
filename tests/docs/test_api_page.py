"""docs/api.md lists exactly the public interface, and type checkers see all of it."""

import ast
import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import ltpfloq as lf

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
CLASSES = re.findall(r"^### `lf\.(\w+)`\n(.*?)(?=^##)", PAGE, re.MULTILINE | re.DOTALL)


def listed(text):
    """The names in the first column of the tables, each with its arguments or ''."""
    cells = " ".join(re.findall(r"^\| (`.*?`) \|", text, re.MULTILINE))
    return dict(re.findall(r"`([\w.]+)(\([^`]*\))?`", cells))


def arguments(function):
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature([p for p in plain if p.name != "self"]))


def public_members(kind):
    """Its methods, properties and fields, and what its code assigns to `self`."""
    names = {*dir(kind), *re.findall(r"\bself\.(\w+)(?:: \w+)? = ", inspect.getsource(kind))}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return {name for name in names if not name.startswith("_")}


def test_every_name_is_listed_with_its_arguments():
    owners = {"lf": lf, "lf.models": lf.models, "lf.plots": lf.plots}
    actual = {}
    for prefix, owner in owners.items():
        for name in set(owner.__all__) - {"models", "plots"}:
            item = getattr(owner, name)
            made_by_users = inspect.isfunction(item) or item is lf.LTPSystem
            actual[f"{prefix}.{name}"] = arguments(item) if made_by_users else ""
    shown = {name: text for name, text in listed(PAGE).items() if name.startswith("lf.")}
    assert {f"lf.{name}": "" for name, _ in CLASSES} | shown == actual


@pytest.mark.parametrize(("name", "section"), CLASSES, ids=[name for name, _ in CLASSES])
def test_every_member_is_listed_with_its_arguments(name, section):
    kind = getattr(lf, name)
    members = {member: getattr(kind, member, None) for member in public_members(kind)}
    actual = {key: arguments(x) if inspect.isroutine(x) else "" for key, x in members.items()}
    assert listed(section) == actual


def test_type_checkers_see_what_is_there_at_run_time():
    tree = ast.parse(inspect.getsource(lf))
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    static = {alias.name: node.module for node in branch.body for alias in node.names}
    assert sorted(static) == sorted(lf.__all__)
    assert set(lf.__all__) <= set(dir(lf))
    for name, module in static.items():
        assert getattr(lf, name) is getattr(import_module(module), name)
    with pytest.raises(AttributeError, match="dominant_mode"):
        _ = lf.dominant_mode
