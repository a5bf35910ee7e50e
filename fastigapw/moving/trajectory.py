"""The steps of a relaxation, as an ASE trajectory that is whole after any kill."""

import hashlib
import io
import json
import logging
import tempfile
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype

from fastigapw.io.files import PathLike, check_writable, write_atomically
from fastigapw.io.problems import refusal
from fastigapw.settings import Job

_MARK = "fastigapw_input"


class Trajectory:
    """`earlier` has the frames that a stopped run of the same input left. Another's file is renamed, and not lost."""

    def __init__(self, path: PathLike | None, job: Job, relaxes_cell: bool, is_writer: bool) -> None:
        self._path, self._is_writer = path, is_writer
        self._mark = hashlib.sha256(json.dumps([job.source, relaxes_cell], sort_keys=True).encode()).hexdigest()[:16]
        self.frames: list[Atoms] = []
        self.earlier: list[Atoms] = self._read(Path(path)) if path is not None and is_writer else []

    def _read(self, path: Path) -> list[Atoms]:
        if not path.exists():
            return []
        try:
            frames = list(ase.io.iread(path, ":", "traj", parallel=False, do_not_split_by_at_sign=True))
        except Exception:  # the reader fails in every way
            frames = []
        if frames and all(frame.info.get(_MARK) == self._mark for frame in frames):
            return frames
        names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in range(1, 10**6))
        kept = path.rename(next(name for name in names if not name.exists()))
        logging.getLogger("fastigapw").warning("%s is of another input, so it is kept as %s", path, kept)
        return []

    def add(self, frame: Atoms, is_new: bool) -> None:
        frame.info[_MARK] = self._mark
        self.frames.append(frame)
        if is_new and self._path is not None and self._is_writer:
            image = _Image()
            ase.io.write(image, self.frames, "traj", parallel=False)
            write_atomically(self._path, image.getvalue(), "trajectory")


class _Image(io.BytesIO):
    def close(self) -> None:
        """ASE closes what it writes to."""


def check_structure(path: PathLike, atoms: Atoms, inputs: tuple[object, ...]) -> None:
    """Refuse, before any work, a file that cannot be written."""
    _as_bytes(path, atoms)
    check_writable(path, "structure", inputs)


def write_structure(path: PathLike, atoms: Atoms) -> None:
    write_atomically(path, _as_bytes(path, atoms), "structure")


def _as_bytes(path: PathLike, atoms: Atoms) -> bytes:
    with tempfile.TemporaryDirectory() as folder:  # some of ASE's writers need a real file, with its name
        scratch = Path(folder) / Path(path).name
        try:
            ase.io.write(scratch, atoms, filetype(str(scratch), read=False), parallel=False)
        except UnknownFileTypeError:
            raise refusal(
                "structure", f"{path} does not name a format of ASE's; end it in .cif, .vasp or .xyz"
            ) from None
        except Exception as error:  # some only read, and some need more than a structure
            raise refusal("structure", f"ASE cannot write {path} ({type(error).__name__}: {error})") from None
        return scratch.read_bytes()
