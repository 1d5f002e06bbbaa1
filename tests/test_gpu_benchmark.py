"""`make gpu` at a CPU's small sizes."""

import sys

import jax
import pytest

from benchmarks import gpu


def test_every_check_is_right_and_every_table_has_its_figures(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["gpu"])
    with jax.numpy_rank_promotion("allow"), pytest.raises(SystemExit) as end:
        gpu.main()
    printed = capsys.readouterr().out
    assert not end.value.code, printed
    assert printed.count("| right |\n") >= 11 and "no time left" not in printed


def test_a_wrong_answer_and_an_error_are_reported():
    assert gpu.verdict(lambda: False) == "WRONG" and "ZeroDivision" in gpu.verdict(lambda: 1 / 0)
