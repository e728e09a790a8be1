"""`help()` is enough to use the package."""

import doctest
import importlib
import inspect

import pytest

from slgm_cvx import LatentGraphicalModel

MODULES = ["", ".datasets", ".extension", ".models", ".report", ".simulate", ".testing"]


def is_ours(member):
    return str(getattr(getattr(member, "fget", member), "__module__", "")).startswith("slgm_cvx")


def public_objects():
    for module in (importlib.import_module(f"slgm_cvx{name}") for name in MODULES):
        for name in module.__all__:
            yield name, (item := getattr(module, name))
            for key, member in inspect.getmembers(item) if inspect.isclass(item) else ():
                if not key.startswith("_") and not isinstance(member, item) and is_ours(member):
                    yield f"{name}.{key}", member


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_parameters_and_its_result(name):
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert text
    if inspect.isfunction(item):
        signature = inspect.signature(item)
        described = text.partition("Parameters\n")[2].replace(",", " ").replace("*", "").split()
        assert set(signature.parameters) - {"self"} <= set(described)
        assert signature.return_annotation is None or "Returns\n" in text


def test_the_estimator_lists_every_parameter_and_fitted_attribute():
    words = set(LatentGraphicalModel.__doc__.replace(",", " ").split())
    fitted = {name for name in dir(LatentGraphicalModel) if name[-1] == "_" != name[0]}
    assert fitted | set(LatentGraphicalModel().get_params()) <= words


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_an_example_runs(name):
    item = PUBLIC[name]
    names = dict(vars(inspect.getmodule(item)))
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(item), names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
