"""Cython's includes share one namespace, so nothing but this test keeps the kernels apart."""

import re

import pytest
from support import ROOT

ORDER = re.findall(r'include "_kernels/(\w+).pxi"', (ROOT / "varce/_core.pyx").read_text("utf-8"))
TEXTS = {name: (ROOT / f"varce/_kernels/{name}.pxi").read_text("utf-8") for name in ORDER}
COMMON = ORDER[:2]


def code_of(kernel):
    return re.sub(r'(?s)""".*?"""|#[^\n]*', "", TEXTS[kernel])


def defined_in(kernel):
    """Its functions, types and constants."""
    code = code_of(kernel)
    functions = re.findall(r'(?m)^c?def [^\n(=]*?(\w+)(?: "\w+")?\((?!\w+\*\))', code)
    types = re.findall(r"(?m)^(?:cdef|ctypedef) (?:struct|class|enum|fused) (\w+)", code)
    blocks = "".join(re.findall(r"(?m)^cdef (?:enum|extern).*\n((?:    .*\n)+)", code))
    return {*functions, *types, *re.findall(r'(?<!")\b[A-Z][A-Z_0-9]+\b', blocks)}


def used_by(kernel):
    wanted = set(re.findall(r"(?<![.\w])(?:\w+(?=\()|[A-Z]\w+)", code_of(kernel)))
    methods = re.findall(r"(?m)^ +c?def [^\n(=]*?(\w+)\(", code_of(kernel))
    wanted -= {*defined_in(kernel), *methods}
    return [other for other in ORDER if other not in COMMON and wanted & defined_in(other)]


@pytest.mark.parametrize("kernel", ORDER)
def test_a_kernel_says_what_it_uses(kernel):
    said = re.search(r"(?m)^# Uses: (.*)\.$", TEXTS[kernel])
    assert used_by(kernel) == (said[1].split(", ") if said else [])
    assert set(used_by(kernel)) <= set(ORDER[: ORDER.index(kernel)])
