"""The progress bar."""

import importlib.util
import sys
from typing import Any

# A run that ends sooner than this shows no bar.
_QUIET_SECONDS = 1.0


def _someone_watches() -> bool:
    in_notebook = "ipykernel" in sys.modules and hasattr(sys.stderr, "pub_thread")
    return in_notebook or all(s is not None and s.isatty() for s in (sys.stdout, sys.stderr))


def progress_bar(total: int, progress: bool | None) -> Any:
    """A tqdm bar. By default it shows after a second, and only in a terminal or a notebook."""
    # Without ipywidgets `tqdm.auto` warns in a notebook, and then falls back on the same text.
    module = "tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm"
    return importlib.import_module(module).tqdm(
        total=total,
        unit=" paths",
        unit_scale=True,
        leave=bool(progress),
        delay=0 if progress else _QUIET_SECONDS,
        disable=not (_someone_watches() if progress is None else progress),
    )
