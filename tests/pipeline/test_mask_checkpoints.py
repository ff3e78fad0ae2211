"""Resuming under a mask."""

from observations import GRID


def test_a_mask_with_other_pixels_is_refused(command, clean_set, tmp_path):
    mask = tmp_path / "a.reg"
    given = "hypersara", "--ms", clean_set, *GRID, "--nband", 1, "--max-cycles", 3, "--resume"
    given += "--mask", mask, "--output-filename", tmp_path / "run"
    mask.write_text("box(24,24,48,48)")
    command(*given, "--time-limit", "0.001s", code=75)
    mask.write_text("box(13,24,24,48)")
    assert "--mask" in command(*given, code=2).err
