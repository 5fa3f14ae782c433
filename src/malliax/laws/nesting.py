"""Functional updates of a law and of the laws inside it, such as its base or its components.

A user's law is never changed in place. These functions copy only the laws that change, which is how
samplers are replaced and parameters widened at any depth.
"""

import copy
from collections.abc import Callable
from typing import Any

from malliax._core.types import Law


def with_parts(law: Law, change: Callable[[Law], Law]) -> Law:
    """Return the law with `change` applied to every law inside it, and then to itself.

    A law in which nothing changes is returned itself, and any other is copied.
    """

    def changed(value: Any) -> Any:
        if type(value) not in (list, tuple):
            return with_parts(value, change) if isinstance(value, Law) else value
        items = type(value)(map(changed, value))
        return value if all(x is y for x, y in zip(items, value, strict=True)) else items

    fields = {name: x for name, old in vars(law).items() if (x := changed(old)) is not old}
    return change(with_fields(law, fields))


def with_fields(law: Law, fields: dict[str, Any]) -> Law:
    """Return a copy of the law with these attributes, or the law itself if there are none."""
    if fields:
        law = copy.copy(law)
        vars(law).update(fields)
    return law
