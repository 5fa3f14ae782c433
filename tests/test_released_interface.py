"""A program that follows the released user docs keeps working.

`released.json` maps each name that those docs show to its arguments. It has null for a class that
users get from the library and never construct. A name that no user doc shows is free to change.
"""

import dataclasses
import inspect
import json

import pytest
from support import ROOT

import malliax as mx
from paper_repro import __main__ as command


def arguments(function):
    """Each argument as "kind name=default"."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{'keyword' if p.kind == p.KEYWORD_ONLY else place} {p.name}"
        + ("" if p.default is p.empty else f"={getattr(p.default, '__name__', p.default)}")
        for place, p in enumerate(parameters)
        if not p.name.startswith("_")
    ]


def interface():
    found = {}
    for module in (mx, mx.models):
        for name in set(module.__all__) - {"models"}:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            found[label] = arguments(value)
            if not inspect.isclass(value):
                continue
            own = [vars(c) for c in value.__mro__ if c.__module__.startswith("malliax")]
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            for member in {*(f.name for f in fields), *(n for names in own for n in names)}:
                if not member.startswith("_"):
                    method = getattr(value, member, None)
                    found[f"{label}.{member}"] = (
                        arguments(method) if inspect.isroutine(method) else []
                    )
    return found


def test_every_released_name_and_argument_is_still_there():
    released = json.loads((ROOT / "tests" / "released.json").read_text("utf-8"))
    now = interface()
    assert len(released) > 200
    for name, old in released.items():
        assert name in now
        if old is None:
            continue
        # An argument may gain a default, and a new one must have one.
        assert all(any(x == y or x.startswith(f"{y}=") for x in now[name]) for y in old), name
        assert all("=" in x or x in old for x in now[name]), name


@pytest.mark.parametrize(
    "target",
    ["table1", "figures", "counters", "telegraph", "monitoring", "compound", "palm", "all"],
)
def test_every_released_target_takes_every_flag(target, monkeypatch, tmp_path):
    calls = []
    for name, (_, paths) in command.TARGETS.items():
        monkeypatch.setitem(command.TARGETS, name, (lambda *given: calls.append(given), paths))
    command.main([target, "--paths", "1e3", "--seed", "7", "--out", str(tmp_path)])
    assert set(calls) == {(1000, 7, tmp_path)}
