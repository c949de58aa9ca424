"""Load a model from a .nl, .lp or .pip file, or from a Python file as `pyomo solve` does."""

from __future__ import annotations

import runpy
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch

from pyomo_sonc.errors import ModelFileError
from pyomo_sonc.formats import reading
from pyomo_sonc.formats.pip import read_pip

SUFFIXES = (*reading.SUFFIXES, ".py")


def load_model(
    path: str | Path, data: Sequence[str | Path] = (), name: str | None = None
) -> pyo.ConcreteModel:
    """The file's model. `data` fills an AbstractModel, and `name` picks one model of several."""
    path = Path(path)
    for file in (path, *data):
        Path(file).stat()  # a missing file is reported as such, whatever its kind
    if path.suffix.lower() == ".py":
        with chdir(Path.cwd()):  # the user's code may change it, and the other paths are relative
            return _python_model(path, data, name)
    if path.suffix and not path.name.lower().endswith(SUFFIXES):
        raise ModelFileError(f"{path}: a model's file name ends in {', '.join(SUFFIXES)}")
    if data or name:
        raise ModelFileError(f"{path}: data files and model names go with Python models only")
    return reading.read_model(path) if path.suffix else read_pip(path)


def _python_model(path: Path, data: Sequence[str | Path], name: str | None) -> pyo.ConcreteModel:
    whole_paths = [Path(file).absolute() for file in data]
    with _running(path):
        namespace = runpy.run_path(str(path), run_name=f"model_in_{path.stem}")
        if create := namespace.get("pyomo_create_model"):
            namespace["model"] = create(options=Bunch(), model_options=Bunch())
    model = _chosen_model(path, namespace, name, bool(data))
    if model.is_constructed():
        if data:
            raise ModelFileError(f"{path}: the model is concrete, so it takes no data files")
        return model
    portal = pyo.DataPortal(model=model)
    for file, whole_path in zip(data, whole_paths, strict=True):
        with _running(Path(file)):
            portal.load(filename=str(whole_path))
    with _running(path):
        return model.create_instance(portal)


def _chosen_model(path: Path, namespace: dict[str, Any], name: str | None, has_data: bool) -> Any:
    models = {key: value for key, value in namespace.items() if isinstance(value, pyo.Model)}
    if not models:
        raise ModelFileError(
            f"{path} defines no Pyomo model. Assign one at the top level, outside "
            "`if __name__ == '__main__'`, or define pyomo_create_model(options, model_options)."
        )
    if name is None:  # without data, an abstract model beside its instance would be an empty one
        models = {key: m for key, m in models.items() if m.is_constructed() != has_data} or models
    if name is None and len({id(model) for model in models.values()}) == 1:
        return next(iter(models.values()))
    if (name or "model") not in models:
        wanted = f"no model named {name!r}" if name else "several models"
        raise ModelFileError(f"{path} has {wanted}. Give --model-name one of: {', '.join(models)}")
    return models[name or "model"]


@contextmanager
def _running(path: Path) -> Iterator[None]:
    """Run a user's code as a script beside its own modules, and put its errors in one line."""
    folder, arguments = str(path.resolve().parent), sys.argv
    sys.path.insert(0, folder)
    sys.argv = [str(path)]
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ModelFileError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.argv = arguments
        if folder in sys.path:
            sys.path.remove(folder)
