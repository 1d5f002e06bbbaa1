"""The default method on two "nodes": network namespaces joined by a cable of their own."""

import os
import subprocess

import jax
import numpy as np
import pytest

ADDRESSES = "10.213.0.1", "10.213.0.2"

SCRIPT = """
from jaxglobal import problems

problem = problems.gkls_standard(2, "simple", 3)
for name, asynchronous in ("in_step", False), ("own_pace", True):
    result = jg.minimize(problem, problem.bounds, comm=comm, asynchronous=asynchronous)
    report(**{name: result})
report(network=os.readlink("/proc/self/ns/net"), host=MPI.Get_processor_name())
"""

# Stands in for ssh: its arguments are a host and a command.
AGENT = """#!/bin/sh
shift
exec ip netns exec {namespace} unshare -u sh -c "hostname second-node; $*"
"""


def ip(command):
    subprocess.run(["ip", *command.split()], check=True, capture_output=True, timeout=30)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Options for `mpirun`, which are empty without the right to make namespaces."""
    names, made = [f"jaxglobal-{os.getpid()}-{node}" for node in range(2)], []
    try:
        try:
            for name in names:
                ip(f"netns add {name}")
                made.append(name)
            ip(f"-n {names[0]} link add cable type veth peer name cable netns {names[1]}")
        except (OSError, subprocess.CalledProcessError):
            yield {}
            return
        for name, address in zip(names, ADDRESSES, strict=True):
            for command in (
                f"addr add {address}/24 dev cable",
                "link set cable up",
                "link set lo up",
            ):
                ip(f"-n {name} {command}")
        agent = tmp_path_factory.mktemp("cluster") / "agent"
        agent.write_text(AGENT.format(namespace=names[1]))
        agent.chmod(0o755)
        transport = "--mca", "pml", "ob1", "--mca", "btl", "tcp,self"
        yield {
            "prefix": ("ip", "netns", "exec", names[0]),
            "flags": ("--host", ",".join(ADDRESSES), "--mca", "plm_rsh_agent", agent, *transport),
        }
    finally:
        for name in made:
            ip(f"netns delete {name}")


@pytest.fixture(scope="module")
def reports(mpirun, cluster):
    return mpirun(2, SCRIPT, **cluster, timeout=600).reports


def test_the_ranks_are_on_different_networks(reports, cluster):
    if not cluster:
        pytest.skip("making network namespaces needs root and the ip command")
    assert reports[0]["network"] != reports[1]["network"]
    assert reports[1]["host"] == "second-node"


@pytest.mark.parametrize("mode", ["in_step", "own_pace"])
def test_the_default_method_descends_to_the_minimum(reports, mode):
    result = reports[0][mode]
    jax.tree.map(np.testing.assert_array_equal, result, reports[1][mode])
    assert result.nfev == result.njev == 2000
    assert result.fun == pytest.approx(-1, abs=1e-5)
