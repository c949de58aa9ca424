"""Ties a checkpoint file to the user's model, and the file's variables to the problem's."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.search.checkpoint.file_format import CheckpointFile, StoredModel
from pyomo_sonc.translate.fingerprint import fingerprint
from pyomo_sonc.translate.translation import Translation


def checkpoint_file(
    path: str | None, model: Any, translation: Translation
) -> CheckpointFile | None:
    if path is None:
        return None
    return CheckpointFile(path, translation.problem, partial(_stored_as, model, translation))


def _stored_as(model: Any, translation: Translation, version: int) -> StoredModel | None:
    if version == 1:
        from pyomo_sonc.translate.version1.reading import read_as_version_1

        if (reading := read_as_version_1(model)) is None:
            return None
        digest, variables, bounds, is_misread = reading
    else:
        (digest, variables, bounds), is_misread = fingerprint(model), False
    columns = {id(v): n for n, v in enumerate(translation.variables) if v is not None}
    return StoredModel(
        digest,
        Box(*np.array(bounds, dtype=float).reshape(-1, 2).T),
        np.array([columns.get(id(variable), -1) for variable in variables], dtype=np.int64),
        lambda k: "an auxiliary variable" if variables[k] is None else variables[k].name,
        is_misread,
    )
