"""What may befall a remine while it runs, on Apache Kafka."""

import ctypes
import json
import os
import resource
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil

from tests.support import plant
from tests.support.commands import QARMA, clean_environment
from tests.support.undisturbed import TRAIN
from tests.support.waiting import wait_for

PR_CAPBSET_DROP, CAP_DAC_OVERRIDE = 24, 1


def start_bound_by_permissions(service):
    """Even as root. A thread gives up the capability for its own children alone."""

    def start():
        dropped = ctypes.CDLL(None).prctl(PR_CAPBSET_DROP, ctypes.c_ulong(CAP_DAC_OVERRIDE)) == 0
        assert dropped or os.getuid() != 0
        return service.start()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(start).result()


def freeze_remine(service):
    """Stops the next remine's process once it has begun to fill an empty cache."""
    cache = service.folder / "remine-cache"
    (process,) = wait_for(service.descendants, "the remine", every=0.01)
    wait_for(lambda: any(cache.glob("blocks-*")), "the cache", every=0.002)
    process.suspend()
    # The signal takes effect only after a write that is under way.
    wait_for(lambda: process.status() == psutil.STATUS_STOPPED, "the remine to stop", every=0.002)
    return process


def wait_for_answer(service, request):
    return service.wait_for(lambda status: status["remine"]["answered"] >= request)["remine"]


def test_a_crash_and_a_cache_that_turns_read_only_or_goes(topics, services):
    service = start_bound_by_permissions(services(topics, *plant.FLAGS, "--log-format", "json"))
    cache = service.folder / "remine-cache"
    topics.send(TRAIN)

    request, process = service.request_remine(), freeze_remine(service)
    process.rlimit(resource.RLIMIT_CORE, (0, 0))
    process.send_signal(signal.SIGSEGV)
    process.resume()
    error = wait_for_answer(service, request)["error"]
    assert "(SIGSEGV); its Python traceback" in error and "run_job (" in error
    assert "--max-memory" not in error
    assert any(error in json.loads(line)["message"] for line in service.log.splitlines())

    shutil.rmtree(cache)
    request, process = service.request_remine(), freeze_remine(service)
    cache.chmod(0o500)
    process.resume()
    refusal = f"cannot write to the cache folder {cache}"
    assert wait_for_answer(service, request)["error"].startswith(refusal)
    assert service.remine(fails=True)["remine"]["error"] == f"{refusal}: Permission denied"

    cache.chmod(0o700)
    shutil.rmtree(cache)
    request, process = service.request_remine(), freeze_remine(service)
    shutil.rmtree(cache.rename(cache.with_name("gone")), ignore_errors=True)  # all at once
    process.resume()
    assert wait_for_answer(service, request)["error"] is None
    assert service.rules() == plant.expected_rules(TRAIN) and "Errno" not in service.log


def test_a_request_outlives_the_only_worker(topics, services):
    service = services(topics, *plant.FLAGS).start()
    topics.send(TRAIN)
    request = service.request_remine()
    wait_for(service.descendants, "the remine", every=0.01)
    service.kill()
    assert wait_for_answer(service.start(), request)["error"] is None
    assert service.rules() == plant.expected_rules(TRAIN)

    topics.send([plant.reading("pump-x", 0, failing=False, failure=False)])
    command = [*QARMA, "remine", "--wait", "--http", service.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=clean_environment()) as waiting:
        try:
            wait_for(service.descendants, "the remine", every=0.01)
            service.kill()
            topics.age_out("control")  # so that only the command knows of the request
            service.start()
            assert waiting.communicate(timeout=90)[0].startswith(b"rule set 2:")
        finally:
            waiting.kill()


def test_a_snapshot_that_cannot_be_written_is_not_tried_again_at_once(topics, services):
    service = services(topics, *plant.FLAGS, "--remine-after", len(TRAIN))
    start_bound_by_permissions(service).folder.chmod(0o500)
    topics.send(TRAIN)
    service.wait_for(lambda status: status["remine"]["error"])
    for _ in range(3):  # meanwhile, a loop would try many more times
        assert "Permission denied" in service.remine(fails=True)["remine"]["error"]
    assert service.log.count("the remine failed") == 4

    service.folder.chmod(0o700)
    service.remine()
    assert service.rules() == plant.expected_rules(TRAIN)
