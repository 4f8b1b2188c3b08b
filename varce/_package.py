"""Facts about the installed package."""

import importlib
import os

_FOLDER = os.path.dirname(os.path.abspath(__file__))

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
    """The folder that holds varce.h, for a compiler's include path.

    Returns
    -------
    str

    Notes
    -----
    There is no library to link. Each source file calls ``varce_import()`` once.

    References
    ----------
    The manual's page "Embedding and scaling out".

    Examples
    --------
    >>> import os
    >>> os.listdir(varce.get_include())
    ['varce.h']
    """
    return os.path.join(_FOLDER, "include")
