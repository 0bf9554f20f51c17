"""Checkpoints of unfinished runs, in a folder or a bucket that the workers share."""

import io
import os
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

import torch
from pyarrow import fs

from analysis.tracking.credentials import redact, scrub
from fairneg import __version__
from fairneg.errors import InputError
from fairneg.trainer import Trainer

_MARKS = {"version": 1, "fairneg": __version__}


def shared_root(storage_path: str, sweep: str) -> str:
    """Where under `storage_path` a sweep's checkpoints go. Refuse a path that cannot work."""
    if "://" not in storage_path:
        folder = Path(storage_path).expanduser()
        if not folder.is_absolute():
            raise InputError(
                f"storage_path: {storage_path} is relative, and workers run in other folders. "
                "Give an absolute path or a URI."
            )
        return str(folder / sweep)
    try:
        fs.FileSystem.from_uri(storage_path)
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"storage_path: cannot use {redact(storage_path)} ({scrub(str(error), storage_path)}). "
            "Give an absolute path, or a URI such as s3://bucket/folder."
        ) from None
    place, mark, query = storage_path.partition("?")
    return f"{place.rstrip('/')}/{quote(sweep)}{mark}{query}"


@dataclass(frozen=True)
class Checkpoints:
    """A file per run under `root`, an absolute path or a URI, written every `seconds`.

    A checkpoint only saves time, so its faults come back as notices and never fail a run.
    """

    root: str = field(repr=False)  # It may hold credentials.
    seconds: float

    def _place(self, name: str = "") -> tuple[fs.FileSystem, str]:
        local = fs.LocalFileSystem(), self.root
        system, root = fs.FileSystem.from_uri(self.root) if "://" in self.root else local
        return system, f"{root}/{name}" if name else root

    def save(self, key: str, trainer: Trainer) -> list[str]:
        """Replace the run's checkpoint atomically."""
        content = io.BytesIO()
        torch.save(_MARKS | trainer.state_dict(), content)
        suffix = f".{uuid.uuid4().hex[:8]}.partial"
        try:
            system, root = self._place()
            system.create_dir(root)
            path = f"{root}/{key}.pt"
            with system.open_output_stream(path + suffix, compression=None) as file:
                file.write(content.getbuffer())
            system.move(path + suffix, path)
        except OSError as error:
            self._delete(f"{key}.pt{suffix}")
            # Without the file's name, so that the notice is the same each time, and shown once.
            cause = os.strerror(error.errno) if error.errno else scrub(str(error), self.root)
            cause = cause.replace(f"{key}.pt{suffix}", "")
            return [f"A checkpoint could not be written, so its run would restart: {cause}"]
        return []

    def restore(self, key: str, trainer: Trainer) -> list[str]:
        """Continue `trainer` from the run's checkpoint, if there is one."""
        try:
            system, path = self._place(f"{key}.pt")
            with system.open_input_stream(path, compression=None) as file:
                state = torch.load(io.BytesIO(file.read()), map_location="cpu", weights_only=True)
        except FileNotFoundError:
            return []
        except Exception as error:
            return [f"The checkpoint of {key} is unreadable ({type(error).__name__}); it restarts."]
        if any(state.get(name) != mark for name, mark in _MARKS.items()):
            return [f"The checkpoint of {key} is from another release of fairneg; it restarts."]
        try:
            trainer.load_state_dict(state)
        except Exception:
            # The trainer is half loaded, so this attempt is lost; the next one starts afresh.
            self.remove(key)
            raise
        return []

    def _delete(self, name: str) -> None:
        with suppress(OSError):
            system, path = self._place(name)
            system.delete_file(path)

    def remove(self, key: str) -> None:
        """Drop the checkpoint of a run that has ended."""
        self._delete(f"{key}.pt")

    def clear(self) -> None:
        """Drop them all, once the sweep has ended."""
        with suppress(OSError):
            system, root = self._place()
            system.delete_dir(root)
