"""Reading and writing files."""

import os
import pickle
import uuid
from typing import Any


def save(value: Any, target: Any) -> None:
    """Write to an open file, or replace the file at a path in one step."""
    contents = pickle.dumps(value, protocol=4)
    if hasattr(target, "write"):
        target.write(contents)
        return
    path = os.path.realpath(target)
    partial = f"{path}.{uuid.uuid4().hex}.part"
    try:
        with open(partial, "xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        if os.path.exists(partial):
            os.remove(partial)


def load(source: Any) -> Any:
    if hasattr(source, "read"):
        return pickle.load(source)
    with open(source, "rb") as file:
        return pickle.load(file)
