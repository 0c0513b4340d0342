"""What some tests need beside Python, and how to get it."""

import os
import re
import shutil
import subprocess

import pytest

LEAST_JAVA = 17
ADVICE = {
    "Java": f"install Java {LEAST_JAVA} or later and Maven: apt install default-jre-headless maven",
    "Chromium": "apt install chromium",
    "Alertmanager": "apt install prometheus-alertmanager",
    "openssl": "apt install openssl",
    "the public data sets": "set QARMA_TEST_DATA to their folder; docs/benchmarks.md lists them",
    "a git checkout": "run the tests in a clone",
}


def missing(part, found=None):
    """Skip a test that lacks a part. CI requires all, but for data that it was not given."""
    reason = f"needs {part}{f', but {found}' if found else ''}; {ADVICE[part]}"
    is_optional = part == "the public data sets" and not os.environ.get("QARMA_TEST_DATA")
    if os.environ.get("QARMA_TEST_REQUIRE_ALL") and not is_optional:
        pytest.fail(f"required, and it {reason}")
    pytest.skip(reason)


def why_no_java():
    """None if Apache Kafka can be fetched and run."""
    if not (java := shutil.which("java")):
        return "there is no java on the PATH"
    done = subprocess.run([java, "-version"], capture_output=True, text=True)
    version = re.search(r'version "((?:1\.)?(\d+)[^"]*)"', done.stderr + done.stdout)
    if done.returncode or not version:
        return f"{java} does not run"
    if int(version[2]) < LEAST_JAVA:
        return f"{java} is version {version[1]}"
    return None if shutil.which("mvn") else "there is no mvn on the PATH"
