"""Find a public file on this machine, or download it once."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from fairneg.errors import FairNegError, InputError
from fairneg.system.storage import cache_folder

log = logging.getLogger(__name__)


def data_folders() -> list[Path]:
    """Return the folders to search for raw files: `$FAIRNEG_DATA` if set, then the cache."""
    user_folder = os.environ.get("FAIRNEG_DATA")
    return [Path(user_folder).expanduser(), cache_folder()] if user_folder else [cache_folder()]


@dataclass(frozen=True)
class Remote:
    """A public file. `checksum` is `algorithm:digest`, where the publisher gives one.

    On this machine, its path is the last `depth` parts of its URL.
    """

    url: str
    checksum: str | None = None
    depth: int = 1

    @property
    def name(self) -> str:
        return "/".join(self.url.split("/")[-self.depth :])

    def local(self) -> Path | None:
        """Return the path of the copy on this machine, or None if there is none."""
        paths = (folder / self.name for folder in data_folders())
        return next((path for path in paths if path.is_file()), None)

    def fetch(self) -> Path:
        """Return the file's local path, downloading it if needed. Verify the checksum, if any."""
        path = self.local()
        if path is None:
            return self._download()
        if self.checksum:
            import pooch

            algorithm, digest = self.checksum.split(":")
            if pooch.file_hash(str(path), algorithm) != digest:
                raise InputError(
                    f"{path} does not have the checksum of {self.url}. "
                    "Remove it to download it again."
                )
        return path

    def _download(self) -> Path:
        import pooch
        from rich.console import Console
        from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

        folder = cache_folder()
        log.info("Downloading %s to %s.", self.url, folder)
        pooch.get_logger().setLevel(logging.WARNING)
        columns = BarColumn(), DownloadColumn(), TimeRemainingColumn()
        try:
            with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
                task = progress.add_task("", total=None)
                bar: SimpleNamespace = SimpleNamespace(  # pooch expects the interface of tqdm.
                    update=lambda size: progress.update(
                        task, advance=size, total=bar.total or None
                    ),
                    reset=lambda: progress.reset(task),
                    close=lambda: progress.stop_task(task),
                )
                downloader = pooch.HTTPDownloader(bar, chunk_size=1 << 16, timeout=20)
                pooch.retrieve(self.url, self.checksum, self.name, folder, downloader=downloader)
        except OSError as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            cause = f"HTTP {status}" if status else error.strerror or type(error).__name__
            raise InputError(
                f"Could not download {self.url} ({cause}). Fetch that file another way, and put "
                f"it at {data_folders()[0] / self.name}, or in a folder named by FAIRNEG_DATA."
            ) from None
        except ValueError:
            raise FairNegError(
                f"The download of {self.url} does not have the checksum {self.checksum}, and was "
                "not kept. Try again, or check whether a proxy changes it."
            ) from None
        return folder / self.name
