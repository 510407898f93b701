"""Headless Chromium, driven by Selenium."""

import os
from contextlib import contextmanager

from selenium import webdriver

from tests.support.programs import need_program

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    # Pages must need nothing from outside, so no other name resolves.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
]


@contextmanager
def browser(width=1280, height=900):
    options = webdriver.ChromeOptions()
    options.binary_location = need_program("chromium")
    for flag in [*_FLAGS, f"--window-size={width},{height}"]:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(need_program("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield driver


def console_errors(driver):
    """What the console has shown as an error since the last call."""
    return [entry["message"] for entry in driver.get_log("browser") if entry["level"] == "SEVERE"]
