import os

import numpy as np
import pytest

import jaxknap as jk
from jaxknap.core.output import replacing, write_csv
from jaxknap.core.text import html_table, printable, text_table
from tests.cases import paper


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["result.csv"]


def test_a_write_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch(0o600)
    link.symlink_to(real)
    write_csv(link, {"x": [1.0, 0.25]})
    assert link.is_symlink() and real.read_text() == "x\n1\n0.25\n"
    assert real.stat().st_mode & 0o777 == 0o600


def test_names_stay_text(tmp_path):
    names = ["=1+1", "@A1", " -2", "\x1b[2Jgone", "<b>日本</b>"]
    write_csv(tmp_path / "names.csv", {"item": names, "x": [-1.0] * 5})
    lines = (tmp_path / "names.csv").read_text("utf-8-sig").splitlines()
    assert lines[1:4] == ["'=1+1,-1", "'@A1,-1", "' -2,-1"]
    assert "\x1b" not in text_table({"item": names}) and "日本" in text_table({"item": names})
    assert "<b>" not in html_table({"item": names})
    assert printable("a\u202eb\n") == "a\\u202eb\\n"


def test_problems_and_solutions_print_their_numbers():
    problem = paper("recourse")
    assert "capacity=2000" in repr(problem) and "mean=[212, 203" in repr(problem)
    assert "status=OPTIMAL" in repr(jk.solve(problem)) and "4618.025" in repr(jk.solve(problem))
    assert len(repr(jk.Normal(range(100_000), 1))) < 200


def test_a_solutions_status_names_itself():
    assert jk.Status(np.array(3, np.int32)) is jk.Status.NOT_CONVERGED
    with pytest.raises(ValueError, match="not a valid Status"):
        jk.Status(99)
