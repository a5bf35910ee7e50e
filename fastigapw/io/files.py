"""Writing files so that a crash or a full disk never spoils what was there."""

import contextlib
import os
from pathlib import Path

from fastigapw.io.problems import refusal

PathLike = str | os.PathLike[str]


def _target(path: PathLike) -> Path:
    return Path(os.path.realpath(path))  # a link keeps pointing at the file


def _partial(target: Path) -> Path:
    """Always the same name, so that killed runs do not leave a pile."""
    return target.with_name(f".{target.name}.partial")


def check_writable(path: PathLike, key: str, inputs: tuple[object, ...] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or that is one of `inputs`."""
    target = _target(path)
    if target.exists() and not target.is_file():
        raise refusal(key, f"{path} is not a regular file")
    if any(isinstance(other, (str, os.PathLike)) and _target(other) == target for other in inputs):
        raise refusal(key, f"{path} is the input itself, which would be lost")
    if target.exists() and not os.access(target, os.W_OK):
        raise refusal(key, f"{path} cannot be written: it is read-only")
    try:
        _partial(target).write_bytes(b"0")
    except (OSError, ValueError) as error:
        raise refusal(key, f"{path} cannot be written: {getattr(error, 'strerror', None) or error}") from None
    finally:
        with contextlib.suppress(OSError, ValueError):
            _partial(target).unlink()


def write_atomically(path: PathLike, content: bytes | memoryview, key: str) -> None:
    target = _target(path)
    partial = _partial(target)
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise refusal(key, f"{path} could not be written, and is as it was: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
