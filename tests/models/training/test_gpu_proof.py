"""`benchmarks/gpu.py`, small and on the CPU."""

import importlib
import json
import sys

import pytest

from tests.made import ROOT

pytestmark = pytest.mark.lengthy


@pytest.fixture
def proof(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["gpu.py", "--device=cpu", "--small", "--json"])
    return importlib.import_module("gpu")


def test_it_prints_its_figures_and_fails_only_the_check_of_a_wrong_cell(proof, monkeypatch, capsys):
    right = proof.unroll
    monkeypatch.setattr(proof, "unroll", lambda *given: [1.01 * each for each in right(*given)])
    with pytest.raises(SystemExit, match=r"These checks failed: cell_error\.$"):
        proof.main()
    assert json.loads(capsys.readouterr().out)["device"]["default_per_second"] > 0


def test_results_that_differ_or_are_not_finite_fail(proof):
    pairs = {"level": [1.0, 1.01], "lower": [1.0, 0.9], "lost": [1.0, float("nan")]}
    assert proof.differing(pairs, 0.03) == ["lower", "lost"]
