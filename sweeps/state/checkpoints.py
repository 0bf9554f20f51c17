"""Checkpoints of unfinished runs, in a folder or a bucket that the workers share."""

import io
import os
import threading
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
from fairneg.training.trainer import Trainer

# Raise this when `Trainer.state_dict` changes its layout, or a run would go on differently from it.
FORMAT_VERSION = 1
_CLEAR_SECONDS = 20
_deletions = threading.Semaphore(16)


def shared_root(storage_path: str, sweep: str) -> str:
    """Return the location of a sweep's checkpoints under `storage_path`.

    Raises:
        InputError: `storage_path` is a relative path or an unusable URI.
    """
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
    base, separator, query = storage_path.partition("?")
    return f"{base.rstrip('/')}/{quote(sweep)}{separator}{query}"


def _placement(trainer: Trainer) -> str:
    return f"{trainer.engine} on {trainer.device.type}"


def _restart_warning(key: str, problem: str) -> list[str]:
    return [f"The checkpoint of {key} is {problem}, so the run restarts."]


@dataclass(frozen=True)
class Checkpoints:
    """One checkpoint file per run, written every `seconds` under an absolute path or URI `root`.

    A checkpoint only saves time, so read and write errors become warnings and do not fail a run.
    """

    root: str = field(repr=False)  # It may hold credentials.
    seconds: float

    def _locate(self, name: str = "") -> tuple[fs.FileSystem, str]:
        local = fs.LocalFileSystem(), self.root
        filesystem, root = fs.FileSystem.from_uri(self.root) if "://" in self.root else local
        return filesystem, f"{root}/{name}" if name else root

    def save(self, key: str, trainer: Trainer) -> list[str]:
        """Replace the run's checkpoint atomically, and return any warnings."""
        content = io.BytesIO()
        header = {
            "version": FORMAT_VERSION,
            "fairneg": __version__,
            "placement": _placement(trainer),
        }
        torch.save(header | trainer.state_dict(), content)
        suffix = f".{uuid.uuid4().hex[:8]}.partial"
        try:
            filesystem, root = self._locate()
            filesystem.create_dir(root)
            path = f"{root}/{key}.pt"
            with filesystem.open_output_stream(path + suffix, compression=None) as file:
                file.write(content.getbuffer())
            filesystem.move(path + suffix, path)
        except OSError as error:
            self._delete(f"{key}.pt{suffix}")
            # Leave out the file's name, so that repeated warnings are equal and are shown once.
            cause = os.strerror(error.errno) if error.errno else scrub(str(error), self.root)
            cause = cause.replace(f"{key}.pt{suffix}", "")
            return [
                f"A checkpoint could not be written, so an interrupted run would restart: {cause}"
            ]
        return []

    def restore(self, key: str, trainer: Trainer) -> list[str]:
        """Load the run's checkpoint into `trainer` if there is one, and return any warnings."""
        try:
            filesystem, path = self._locate(f"{key}.pt")
            with filesystem.open_input_stream(path, compression=None) as file:
                state = torch.load(io.BytesIO(file.read()), map_location="cpu", weights_only=True)
        except FileNotFoundError:
            return []
        except Exception as error:
            return _restart_warning(key, f"unreadable ({type(error).__name__})")
        if state.get("version") != FORMAT_VERSION:
            return _restart_warning(key, f"in the format of fairneg {state.get('fairneg')}")
        # A run that changed its engine midway could not be trained again for an export.
        if state.get("placement", _placement(trainer)) != _placement(trainer):
            return _restart_warning(key, "from another kind of device")
        try:
            trainer.load_state_dict(state)
        except Exception:
            # The trainer is half loaded, so this attempt fails; the next one starts afresh.
            self._delete(f"{key}.pt")
            raise
        return []

    def _delete(self, name: str) -> None:
        with suppress(OSError):
            filesystem, path = self._locate(name)
            filesystem.delete_file(path)

    def remove_later(self, key: str) -> None:
        """Delete an ended run's checkpoint in the background: a bucket may take minutes to fail."""
        if _deletions.acquire(blocking=False):  # Otherwise `clear` deletes the file.
            threading.Thread(target=self._remove_and_release, args=(key,), daemon=True).start()

    def _remove_and_release(self, key: str) -> None:
        try:
            self._delete(f"{key}.pt")
        finally:
            _deletions.release()

    def _clear(self) -> None:
        with suppress(OSError):
            filesystem, root = self._locate()
            filesystem.delete_dir(root)

    def clear(self) -> None:
        """Delete all checkpoints, once the sweep has ended. Give up if that takes too long."""
        thread = threading.Thread(target=self._clear, daemon=True)
        thread.start()
        thread.join(_CLEAR_SECONDS)
