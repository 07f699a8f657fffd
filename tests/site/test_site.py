"""The site in _docs, as smalldocs built it, in headless Chromium: `make test-site`."""

import json
import os
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

import mlkedft as mk

CHECKOUT = Path(__file__).parents[2]
SITE = CHECKOUT / "_docs"
KATEX = Path(__file__).parent / "node_modules" / "katex"
CHAPTERS = sorted(CHECKOUT.glob("nbs/*.ipynb"))
SOURCES = [
    CHECKOUT / "index.qmd",
    CHECKOUT / "CONTRIBUTING.md",
    *CHAPTERS,
    *sorted(CHECKOUT.glob("docs/*.md")),
    *sorted(CHECKOUT.glob("reference/*.qmd")),
]
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 375, "height": 700}


def page_of(source):
    return source.relative_to(CHECKOUT).with_suffix(".html").as_posix()


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def address():
    assert SITE.is_dir(), "Build the site first: make test-site"
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=SITE)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert program, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def page(browser, address):
    """A tab that reaches only the site and the local KaTeX, and fails on any error it meets."""
    problems = []

    def answer(route):
        url = route.request.url
        if url.startswith(address):
            route.continue_()
        elif katex := re.search(r"/npm/katex@[\d.]+/(dist/[\w./-]+)", url):
            route.fulfill(path=KATEX / katex[1], headers={"Access-Control-Allow-Origin": "*"})
        else:
            problems.append(f"outside request: {url}")
            route.abort()

    with browser.new_context(base_url=address, viewport=DESKTOP) as context:
        context.route("**/*", answer)
        page = context.new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("response", lambda reply: reply.status < 400 or problems.append(reply.url))
        yield page
    assert not problems


def broken_links(page, address):
    for url in set(page.eval_on_selector_all("a[href]", "links => links.map(a => a.href)")):
        if url.startswith(address):
            parts = urlsplit(url)
            target = SITE / unquote(parts.path).lstrip("/")
            target = target / "index.html" if target.is_dir() else target
            anchor = f'id="{unquote(parts.fragment)}"'.encode() if parts.fragment else b""
            if not target.is_file() or anchor not in target.read_bytes():
                yield url


PROSE = """() => {
    const main = document.querySelector("main").cloneNode(true);
    main.querySelectorAll("pre, code, .katex, script, style").forEach(node => node.remove());
    return main.textContent;
}"""


@pytest.mark.parametrize("source", SOURCES, ids=page_of)
def test_page(page, address, source):
    page.goto(page_of(source))
    expect(page.locator("main h1")).to_have_count(1)
    assert not list(broken_links(page, address))

    assert page.locator(".katex-error").count() == 0
    assert page.locator("main .math").count() == page.locator("main .math .katex").count()
    assert not re.findall(r"\$.{0,30}|\\[a-zA-Z(\[]+|\{\{<|:::|\*\*|`", page.evaluate(PROSE))

    for image in page.locator("main img").all():
        assert image.evaluate("image => image.complete && image.naturalWidth > 0")
        assert image.get_attribute("alt")

    cells = "\n".join(page.locator("main .cell").all_text_contents())
    assert not re.findall(r"#\|.*|Traceback \(most recent.*|/tmp/\S*|\S*site-packages", cells)
    assert page.locator(".cell-output-error").count() == 0

    for viewport in (DESKTOP, PHONE):
        page.set_viewport_size(viewport)
        # The page itself cuts off what is too wide, so measure its content.
        right_edge = "main => main.getBoundingClientRect().left + main.scrollWidth"
        assert page.locator("main").evaluate(right_edge) <= viewport["width"]


@pytest.mark.parametrize("source", CHAPTERS, ids=page_of)
def test_chapter_shows_its_figures_and_maths_and_folds_its_solutions(page, source):
    cells = json.loads(source.read_text(encoding="utf-8"))["cells"]
    n_figures = 0
    for cell in cells:
        code = "".join(cell["source"])
        if cell["cell_type"] == "code" and "#| include: false" not in code:
            n_figures += "#| fig-alt" in code
            if re.search(r"^(print\(|plt\.show\()", code, re.MULTILINE):
                assert cell["outputs"], f"Run and save the chapter; no output for:\n{code}"
    page.goto(page_of(source))
    assert page.locator("main .cell-output img").count() == n_figures > 0
    assert page.locator("main .katex").count() > 0
    for heading in ("What we learned", "Exercises"):
        expect(page.get_by_role("heading", name=heading)).to_have_count(1)
    solution = page.locator("details", has=page.locator("summary", has_text="Solution")).first
    expect(page.locator("#exercises pre:visible")).to_have_count(0)
    solution.locator("summary").click()
    expect(solution.locator("pre")).to_be_visible()


def test_the_sidebar_lists_every_page_and_the_chapters_in_order(page, address):
    page.goto("index.html")
    links = page.eval_on_selector_all("#quarto-sidebar a[href]", "links => links.map(a => a.href)")
    listed = [link.removeprefix(address) for link in links]
    assert set(map(page_of, SOURCES)) <= set(listed)
    assert [name for name in listed if name.startswith("nbs/")] == list(map(page_of, CHAPTERS))


def test_search_finds_numerov(page):
    page.goto("index.html")
    page.locator(".smalldocs-search input:visible").first.press_sequentially("Numerov")
    page.locator(".search-result[href*='02_numerov']").first.click()
    expect(page.locator("main h1")).to_contain_text("Numerov")


def test_the_reference_has_every_public_name(page):
    page.goto("reference/index.html")
    names = {*mk.__all__, *(f"plots.{name}" for name in mk.plots.__all__)} - {"plots"}
    assert set(page.locator("main td a").all_text_contents()) == names
