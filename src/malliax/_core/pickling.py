"""Pickling objects that hold lambdas and closures."""

from typing import Any

import cloudpickle


class HoldsFunctions:
    """A base class whose state goes through cloudpickle, since `pickle` refuses local functions."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else cloudpickle.loads(state))

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        twin.__setstate__(vars(self))
        return twin
