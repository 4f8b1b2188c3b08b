"""Facts about the installed package, and its optional dependencies."""

from __future__ import annotations

import importlib
import os
from typing import Any

_FOLDER = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


try:
    importlib.import_module("varce._core")
except ModuleNotFoundError as error:
    if error.name != "varce._core":
        raise
    raise ImportError(
        f"varce was found in {_FOLDER}, without its compiled core. If that is the source checkout, "
        "it is hiding the installed package: start Python in another folder, or build in place "
        "with `pip install -e .`"
    ) from error


def get_include() -> str:
    """Returns the folder that holds varce.h, for a compiler's include path.

    Returns
    -------
    str

    Notes
    -----
    There is no library to link. Each source file calls ``varce_import()`` once.

    References
    ----------
    The manual: docs/embedding.md.

    Examples
    --------
    >>> import os
    >>> os.listdir(varce.get_include())
    ['varce.h']
    """
    return os.path.join(_FOLDER, "include")


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, "
            f"or install varce with its extra, varce[{extra}]."
        ) from error
