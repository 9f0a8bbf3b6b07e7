"""Every public name has an example in its docstring, and the example prints what it shows."""

import doctest

import pytest
import torch

import tumatorch as tt

PUBLIC = {name: getattr(module, name) for module in (tt, tt.nn) for name in module.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Unlike `inspect.getdoc`, `__doc__` does not lend a class the example of its base.
    docstring, imported = PUBLIC[name].__doc__ or "", {"torch": torch, "tt": tt}
    test = doctest.DocTestParser().get_doctest(docstring, imported, name, None, 0)
    assert any(example.want for example in test.examples), f"{name} has no example with a result."
    report = []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
        failed = runner.run(test, out=report.append).failed
    assert not failed, "".join(report)
