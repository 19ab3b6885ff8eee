"""Model files: SBML, Antimony and BioNetGen networks."""

import os
import re
from pathlib import Path

from gillswarm._errors import ModelError
from gillswarm._formats.text import read_text
from gillswarm._model.bulk import in_bulk
from gillswarm._model.model import Model


@in_bulk()
def load(path: str | os.PathLike[str]) -> Model:
    """Read an SBML, Antimony or BioNetGen `.net` file. Its content decides which it is."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load takes the path of a model file, not {path!r}.")
    file = Path(path).expanduser()
    try:
        text = read_text(file)
        name = file.name.partition(".")[0] or "model"
        if text.lstrip().startswith("<"):
            from gillswarm._formats.sbml import read_sbml

            return read_sbml(text, name)
        if re.search(r"^[ \t]*begin[ \t]+(parameters|species|reactions|model)\b", text, re.M):
            from gillswarm._formats.bionetgen import read_network

            return read_network(text, name)
        from gillswarm._formats.antimony import read_antimony

        return read_antimony(text, name, file.parent)
    except ModelError as error:
        raise ModelError(f"{str(file)[:300]}: {error}") from None
