"""The server's page, in headless Chromium."""

import os
import shutil

import pytest
import tacit
from conftest import STORED, TINY, command
from playwright.sync_api import expect, sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    assert path, "install Chromium, or name it in CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a URL, and holds the page to raising nothing and to asking only its own server."""
    faults = []
    with browser.new_context() as context:

        def open_page(url, width=1280):
            page = context.new_page()
            page.set_viewport_size({"width": width, "height": 800})
            page.on("pageerror", lambda error: faults.append(error))
            page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
            page.goto(url)
            return page

        yield open_page
    assert not faults


def ask(page, prompt):
    page.get_by_label("Prompt").fill(prompt)
    page.get_by_label("Prompt").press("Enter")
    expect(page.locator("#status")).to_contain_text(" ms.")


def test_the_slider_sets_the_thinking(serve, visit):
    page = visit(serve(STORED / "lookahead"))
    ask(page, "twice")
    assert page.locator("#answer").text_content() == command("generate", STORED / "lookahead", "--prompt=twice")["text"]
    page.get_by_role("slider").fill("7")
    expect(page.locator("table.tokens tr")).to_have_count(7)
    page.get_by_label("Prompt").fill("t" * 5000)
    page.get_by_role("button", name="Answer").click()
    expect(page.get_by_role("alert")).to_contain_text("shorten it")


@pytest.mark.parametrize("method", ["lookahead", "amvl", "gram", "mdlm"])
def test_each_kind_of_view_fits_a_phone(serve, visit, method):
    page = visit(serve(STORED / method), width=360)
    ask(page, "twice")
    expect(page.locator("figure").first).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_text_stays_text_behind_a_key(serve, visit):
    markup = "<img/src=x/onerror=alert(1)>"
    rows = [{"prompt": f"say {number}", "answer": markup} for number in range(40)]
    run = tacit.train("lookahead", rows, steps=80, out="run", settings={**TINY, "tokenizer": "word"})
    page = visit(serve(run.run, "--name=<i>mine</i>", "--api-key=sesame"))
    page.get_by_label("API key").fill("sesame")
    page.get_by_role("button", name="Connect").click()
    ask(page, "say 3")
    expect(page.locator("#answer")).to_have_text(markup)
    expect(page.locator("td").first).to_have_text(markup)
    expect(page.locator("h1")).to_have_text("<i>mine</i>")
    expect(page.locator("img, i")).to_have_count(0)
