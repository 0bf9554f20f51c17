"""Find a public file on this machine, or download it once."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fairneg.errors import FairNegError, InputError

if TYPE_CHECKING:
    from rich.progress import Progress

log = logging.getLogger(__name__)


def cache_folder() -> Path:
    """Where downloads are kept: `$FAIRNEG_CACHE`, or the system's cache folder."""
    import pooch

    return Path(os.environ.get("FAIRNEG_CACHE") or pooch.os_cache("fairneg")).expanduser()


def data_folders() -> list[Path]:
    """Where raw files are looked for, in order."""
    own = os.environ.get("FAIRNEG_DATA")
    return [Path(own).expanduser(), cache_folder()] if own else [cache_folder()]


@dataclass(frozen=True)
class Remote:
    """A public file. `checksum` is `algorithm:digest`, where the publisher gives one."""

    url: str
    checksum: str | None = None

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[1]

    def local(self) -> Path | None:
        """The copy on this machine, if there is one."""
        paths = (folder / self.name for folder in data_folders())
        return next((path for path in paths if path.is_file()), None)

    def fetch(self) -> Path:
        """Return a checked copy, downloading it if there is none."""
        path = self.local()
        if path is None:
            return self._download()
        if self.checksum:
            import pooch

            algorithm, digest = self.checksum.split(":")
            if pooch.file_hash(str(path), algorithm) != digest:
                raise InputError(
                    f"{path} does not have the checksum of {self.url}. "
                    "Remove it, and it is downloaded again."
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
                downloader = pooch.HTTPDownloader(_Bar(progress), chunk_size=1 << 16, timeout=20)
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


class _Bar:
    """Show on a rich display what pooch reports to a tqdm bar."""

    def __init__(self, progress: "Progress") -> None:
        self.total = 0
        self._progress = progress
        self._task = progress.add_task("", total=None)

    def update(self, size: int) -> None:
        self._progress.update(self._task, advance=size, total=self.total or None)

    def reset(self) -> None:
        self._progress.reset(self._task)

    def close(self) -> None:
        self._progress.stop_task(self._task)
