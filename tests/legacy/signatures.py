"""Lists the public names and their parameters. Run it at a release, to record them."""

import inspect
import json

from support import TESTS

import varce

RECORD = TESTS / "data/signatures.json"


def parameters_of(thing):
    """Returns none for a result's constructor, which takes private fields that no user has."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    if any(each.name.startswith("_") for each in found):
        return []
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name + "=" * (each.default is not each.empty)
        for each in found
    ]


def signatures():
    """A keyword-only parameter starts with a star, and an optional one ends in an equals sign."""
    found = {}
    for module in varce, varce.problems, varce.reference:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters_of(thing)
            members = [*dir(thing), *getattr(thing, "__dataclass_fields__", ())]
            for member in members if inspect.isclass(thing) else ():
                method = inspect.getattr_static(thing, member, None)
                if not member.startswith("_") and not hasattr(Warning, member):
                    is_own = inspect.isfunction(getattr(method, "__func__", method))
                    found[f"{path}.{member}"] = (
                        parameters_of(getattr(thing, member)) if is_own else []
                    )
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in signatures().items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
