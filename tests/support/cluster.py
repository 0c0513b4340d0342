import subprocess
import sys

from distributed import Client

from tests.support.ports import own_port


class Cluster:
    """A Dask scheduler and two workers on loopback, which the `processes` stack stops."""

    def __init__(self, processes, folder):
        self.processes, self.folder, port = processes, folder, own_port()
        self.address = f"tcp://127.0.0.1:{port}"
        self.scheduler = self.run("scheduler", "--port", str(port))
        self.workers = [self.add_worker(), self.add_worker()]
        with Client(self.address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)

    def run(self, *arguments):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *loopback]
        process = subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL)
        self.processes.callback(process.wait)
        self.processes.callback(process.kill)
        return process

    def add_worker(self):
        return self.run("worker", self.address, "--no-nanny", "--nthreads", "1")
