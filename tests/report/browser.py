"""Headless Chromium, found on the PATH."""

import os
import shutil

from selenium import webdriver

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


def start_browser(width=1280, height=2200):
    """None if Chromium or its driver is missing."""
    binary = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    if binary is None or driver is None:
        return None
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*FLAGS.split(), "hide-scrollbars", f"window-size={width},{height}", *["no-sandbox"] * as_root]:
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def settle(browser):
    """Wait until what was asked for has been drawn."""
    browser.execute_async_script("const f = requestAnimationFrame; f(() => f(() => f(arguments[0])))")
