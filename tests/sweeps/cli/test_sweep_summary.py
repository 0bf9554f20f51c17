from pathlib import Path

import pytest

from analysis import summarise_configs
from sweeps.cli.sweep_summary import summary_lines
from tests.support.frames import KEYS, frame

CURVE = {f"ease-0@0.{n}": (0.4 - (1 - n / 9) ** 4 / 10, n / 10) for n in range(1, 10)}


def screen(configs, warnings=0):
    summaries = summarise_configs(frame(configs, backbone="mf"))
    front = {"configs": summaries, "objectives": KEYS, "failed": []}
    return summary_lines(Path("runs/a b"), front, [{"summary": "w" * 76}] * warnings)


@pytest.mark.parametrize("warnings", [0, 1, 6])
def test_the_screen_holds_the_pick_both_ends_of_the_front_and_the_commands(warnings):
    lines = screen(CURVE | {"ease-0": (0.39, 0.95), "uns-0": (0.3, 0.9)}, warnings)
    assert len(lines) <= 23 and max(map(len, lines)) <= 80
    assert lines[0].startswith("The pick is ease-0@0.4: ease, re-ranked")
    rows = [line[2:].split()[0] for line in lines if line[2:].startswith("ease-0@")]
    assert (rows[0], rows[-1]) == ("ease-0@0.9", "ease-0@0.1") and "ease-0@0.4" in rows
    assert any(line.startswith("  fairneg export 'runs/a b' --out model") for line in lines)


def test_a_pick_that_misses_its_bound_says_so():
    text = " ".join(screen({"ease-0": (0.4, 0.9), "ease-0@0.1": (0.41, 0.5)}))
    assert "ease-0@0.1 misses its bound of 0.1: its recall disparity on validation is 0.500" in text
    assert "> ease-0@0.1 !" in text
