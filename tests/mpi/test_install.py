import sys

import pytest

import jaxglobal as jg


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    with pytest.raises(ImportError, match=r"pip install 'jaxglobal\[mpi\]'"):
        jg.minimize(lambda x: x[0], [(0, 1)], comm=object())


def test_asynchronous_needs_a_communicator():
    with pytest.raises(ValueError, match="needs comm"):
        jg.minimize(lambda x: x[0], [(0, 1)], asynchronous=True)
