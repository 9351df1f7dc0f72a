import importlib.util
import sys

from stream_engine.jit import is_cached

SOURCE = "from stream_engine.jit import kernel\n@kernel\ndef add(x):\n    return x + {}\n"


def test_a_kernel_is_cached_once_compiled_and_until_it_changes(tmp_path, monkeypatch):
    path = tmp_path / "toy_kernel.py"
    spec = importlib.util.spec_from_file_location("toy_kernel", path)

    def load():
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "toy_kernel", module)
        spec.loader.exec_module(module)
        return module.add

    path.write_text(SOURCE.format(1))
    assert not is_cached(load())
    assert load()(1) == 2
    assert is_cached(load())
    path.write_text(SOURCE.format(100))
    assert not is_cached(load())
