import pytest

from tangentd.filtering.engine import Engine


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
def each_kernel(request, monkeypatch):
    """Every engine that the test makes uses this kernel."""
    if request.param == "compiled":
        function = request.getfixturevalue("kernel").filtering
        make = Engine.__init__

        def make_compiled(engine, *arguments):
            make(engine, *arguments)
            engine.kernel = function

        monkeypatch.setattr(Engine, "__init__", make_compiled)
