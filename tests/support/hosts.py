"""Two hosts on one machine: network namespaces joined by a veth pair, with no route to anywhere else."""

import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

import pytest

from ctqmc.system.launcher import find_mpiexec
from support.jobs import ON_THIS_MACHINE, wait_until, write_command

ADDRESSES = {"alpha": "192.0.2.1", "beta": "192.0.2.2"}
# Used like rsh. Each host gets its own name, shared memory, temporary folder and working folder.
ENTER = """
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1
shift
exec ip netns exec {prefix}"$host" unshare --uts --ipc --mount sh -ec '
    hostname "$2"
    mount --bind "$1/names" /etc/hosts
    mount --bind "$1/$2/shm" /dev/shm
    mount --bind "$1/$2" "$1/here"
    cd "$1/here"
    export TMPDIR="$1/here/tmp"
    exec sh -c "$3"' enter {root} "$host" "$*"
"""
OVER_THE_LINK = {
    "UCX_NET_DEVICES": "wire",
    "UCX_TLS": "tcp,self",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_oob_tcp_if_include": "wire",
    "OMPI_MCA_btl_tcp_if_include": "wire",
}


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


class Hosts:
    def __init__(self, root):
        self.root, self.prefix = root, f"ctqmc-{os.getpid()}-"
        self.enter = str(root / "bin" / "enter")

    def start(self, hosts, *words):
        """`ctqmc words` with a rank on each host of the list, launched from alpha."""
        if os.environ.get("CTQMC_TEST_MPI") == "Open MPI":
            options = ["--mca", "plm_rsh_agent", self.enter, "--bind-to", "none", "--host"]
        else:
            options = ["-launcher", "rsh", "-launcher-exec", self.enter, "-iface", "wire", "-hosts"]
        command = [find_mpiexec(), *options, ",".join(hosts), "-n", len(hosts), sys.executable, "-m", "ctqmc", *words]
        return subprocess.Popen(
            [self.enter, "alpha", "exec", shlex.join(map(str, command))],
            env=os.environ | ON_THIS_MACHINE | OVER_THE_LINK,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def processes(self, host):
        return list(map(int, ip("netns", "pids", self.prefix + host).split()))

    def link(self, host):
        return json.loads(ip("-n", self.prefix + host, "-s", "-j", "link", "show", "wire"))[0]

    def bytes_sent(self, host):
        return self.link(host)["stats64"]["tx"]["bytes"]

    def remove(self, host):
        """With whatever a failed test has left running in it."""
        for process in self.processes(host):
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        ip("netns", "delete", self.prefix + host)


@contextmanager
def two_hosts(root):
    hosts = Hosts(root)
    (root / "here").mkdir()
    (root / "names").write_text("127.0.0.1 localhost\n" + "".join(f"{a} {host}\n" for host, a in ADDRESSES.items()))
    write_command(root / "bin", "enter", ENTER.format(prefix=hosts.prefix, root=shlex.quote(str(root))))
    alpha, beta = (hosts.prefix + host for host in ADDRESSES)
    with ExitStack() as cleanup:
        try:
            for host in ADDRESSES:
                for name in ("tmp", "shm"):
                    (root / host / name).mkdir(parents=True)
                ip("netns", "add", hosts.prefix + host)
                cleanup.callback(hosts.remove, host)
            ip("-n", alpha, "link", "add", "name", "wire", "type", "veth", "peer", "name", "wire", "netns", beta)
            subprocess.run([hosts.enter, "alpha", "true"], check=True, capture_output=True, text=True)
        except FileNotFoundError:
            pytest.skip("network namespaces need the `ip` command of iproute2")
        except subprocess.CalledProcessError as refusal:
            pytest.skip(f"namespaces may not be made here: {refusal.stderr.strip()}")
        for host, address in ADDRESSES.items():
            ip("-n", hosts.prefix + host, "address", "add", f"{address}/24", "dev", "wire")
            for device in ("lo", "wire"):
                ip("-n", hosts.prefix + host, "link", "set", "dev", device, "up")
        # The kernel may take a second to mark a link as running, and until then UCX refuses it.
        wait_until(lambda: all(hosts.link(host)["operstate"] == "UP" for host in ADDRESSES), seconds=10)
        yield hosts
