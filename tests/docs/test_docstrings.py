"""The reference is generated from the docstrings, so they must be whole, and true."""

import doctest
import inspect
import re
from importlib import import_module

import pytest
import torch

import unrolled

MODULES = [unrolled, *(import_module(f"unrolled.{name}") for name in unrolled._MODULES)]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
}
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("unrolled")


def arguments(thing):
    if inspect.isclass(thing) and not (is_ours(thing.__init__) or issubclass(thing, tuple)):
        return []
    return [name for name in inspect.signature(thing).parameters if name != "self"]


def explained(doc):
    """The names under "Args:" that have some text."""
    section = re.search(r"^Args:\n((?:    .*\n?)+)", doc, re.M)
    return re.findall(r"^    \**(\w+): \S", section[1], re.M) if section else []


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_result_is_documented(name):
    thing = PUBLIC[name]
    doc = inspect.cleandoc(thing.__doc__)
    assert explained(doc) == arguments(thing)
    if inspect.isfunction(thing) and thing.__annotations__["return"] is not None:
        assert "\nReturns:\n" in doc


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_every_method_names_its_arguments(name):
    for key, method in inspect.getmembers(PUBLIC[name], inspect.isfunction):
        if is_ours(method) and (key == "__call__" or not key.startswith("_")):
            docs = [vars(base)[key].__doc__ for base in PUBLIC[name].__mro__ if key in vars(base)]
            doc = next(filter(None, docs), "")
            assert doc, key
            assert not [word for word in arguments(method) if f"`{word}`" not in doc], key


def test_every_entry_point_and_family_of_algorithms_has_an_example():
    functions = [name for name in unrolled.__all__ if inspect.isfunction(getattr(unrolled, name))]
    assert {f"unrolled.{name}" for name in functions} <= set(WITH_EXAMPLES)
    families = {PUBLIC[name].__module__ for name in PUBLIC if ".algorithms." in name}
    assert families <= {PUBLIC[name].__module__ for name in WITH_EXAMPLES}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs_as_printed(name):
    module = import_module(name.rpartition(".")[0])
    names = {key: getattr(module, key) for key in module.__all__}
    names |= {"torch": torch, "unrolled": unrolled}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
