"""A tab of Debian's Chromium."""

from typing import Any

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.remote.webelement import WebElement

from cluster import wait_for


def start_chromium() -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    options.binary_location = "/usr/bin/chromium"
    # Chromium's sandbox does not start as root, and a container's /dev/shm is small.
    for flag in ["--headless", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1280,900"]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    # With the driver named, Selenium downloads nothing.
    return webdriver.Chrome(options, webdriver.ChromeService("/usr/bin/chromedriver"))


class Page:
    def __init__(self, driver: webdriver.Chrome) -> None:
        self.driver = driver

    def open(self, url: str) -> None:
        self.driver.get(url)

    def run(self, script: str, *arguments: Any) -> Any:
        return self.driver.execute_script(script, *arguments)

    def find(self, selector: str) -> WebElement:
        wait_for(lambda: self.texts(selector) != [])
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector: str) -> list[str]:
        """The text of each match that is displayed, read in one step so that no update falls between them."""
        return self.run(
            """return [...document.querySelectorAll(arguments[0])]
                .filter((element) => element.checkVisibility())
                .map((element) => element.textContent.trim())""",
            selector,
        )

    def expect(self, selector: str, *texts: str) -> None:
        wait_for(lambda: self.texts(selector), list(texts))

    def expect_within(self, selector: str, text: str) -> None:
        wait_for(lambda: any(text in found for found in self.texts(selector)))

    def requests(self) -> list[str]:
        return self.run("return performance.getEntriesByType('resource').map((entry) => entry.name)")

    def wait_for_polls(self, count: int) -> None:
        """A poll is known to be drawn once the next has begun."""

        def begun() -> int:
            return sum(url.endswith("/v1/cluster") for url in self.requests())

        before = begun()
        wait_for(lambda: begun() > before + count)
