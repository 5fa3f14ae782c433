"""Every public name has an example in its docstring, and the example shows what it prints."""

import doctest
import io
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import malliax as mx

PUBLIC = {
    name: getattr(module, name)
    for module in (mx, mx.models)
    for name in module.__all__
    if name != "models"
}
#: What the reference says that the examples take for granted.
IMPORTS = {"jax": jax, "jnp": jnp, "np": np, "dist": dist, "mx": mx}
NUMBER = re.compile(r"-?\d+\.\d+")


class NearlyEqual(doctest.OutputChecker):
    """An example shows a true value, and a seed gives other paths under another version of JAX.

    So a simulated number may be off by 5%, which is several of its standard errors.
    """

    def check_output(self, want, got, optionflags):
        shown, printed = ([float(x) for x in NUMBER.findall(text)] for text in (want, got))
        if NUMBER.split(want) == NUMBER.split(got):
            return printed == pytest.approx(shown, rel=0.051)
        return super().check_output(want, got, optionflags)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_shows_what_it_prints(name):
    text = PUBLIC[name].__doc__
    example = doctest.DocTestParser().get_doctest(text, dict(IMPORTS), name, None, None)
    checker = NearlyEqual() if "seed=" in text or "paths=" in text else None
    runner, report = doctest.DocTestRunner(checker, False, doctest.ELLIPSIS), io.StringIO()
    with warnings.catch_warnings():
        failed, attempted = runner.run(example, out=report.write)
    assert attempted
    assert not failed, report.getvalue()
