"""The spec that the benchmarks of the driver, and of the default sweep's gain, start from."""

from pathlib import Path

import search_spaces

# Short runs of three BPR methods, without re-ranking: the default sweep of the first release.
PLAIN_BPR = Path(search_spaces.__file__).with_name("presets") / "v1" / "quick.yaml"
