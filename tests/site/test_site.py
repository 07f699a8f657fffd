"""The site in _docs, as Quarto built it, in headless Chromium: `make test-site`."""

import json
import os
import re
import shutil
import threading
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

import mlkedft as mk

CHECKOUT = Path(__file__).parents[2]
SITE = CHECKOUT / "_docs"
CHAPTERS = sorted(CHECKOUT.glob("nbs/*.ipynb"))
SUPPORT = sorted(CHECKOUT.glob("nbs/support/**/*.ipynb"))
SOURCES = [
    CHECKOUT / "index.qmd",
    CHECKOUT / "CONTRIBUTING.md",
    *CHAPTERS,
    *SUPPORT,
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
    """A tab that reaches only the site, and fails on any error it meets."""
    problems = []

    def refuse(route):
        problems.append(f"outside request: {route.request.url}")
        route.abort()

    with browser.new_context(base_url=address, viewport=DESKTOP) as context:
        # With a pattern, the site's own requests do not each make a round trip through Python.
        context.route(re.compile(f"^(?!{re.escape(address)})"), refuse)
        page = context.new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("response", lambda reply: reply.status < 400 or problems.append(reply.url))
        yield page
    assert not problems


@cache  # every page has the sidebar's hundreds of links
def leads_somewhere(url):
    parts = urlsplit(url)
    target = SITE / unquote(parts.path).lstrip("/")
    target = target / "index.html" if target.is_dir() else target
    anchor = f'id="{unquote(parts.fragment)}"'.encode() if parts.fragment else b""
    return target.is_file() and anchor in target.read_bytes()


def broken_links(page, address):
    # One text crosses from the browser much faster than a list.
    urls = page.evaluate("[...document.querySelectorAll('a[href]')].map(a => a.href).join('\\n')")
    return [
        url for url in set(urls.split("\n")) if url.startswith(address) and not leads_somewhere(url)
    ]


PROSE = """() => {
    const main = document.querySelector("main").cloneNode(true);
    main.querySelectorAll("pre, code, math, script, style").forEach(node => node.remove());
    return main.textContent;
}"""

CLIPPED_CODE = """() => [...document.querySelectorAll("main pre, main div.sourceCode")]
    .filter(block => block.scrollWidth > block.clientWidth + 1)
    .map(block => block.textContent.slice(0, 60))"""
# On a phone, a figure this wide shrinks to half, and its 10-point labels can still be read.
WIDEST_FIGURE = 720  # pixels, at 100 to the inch
FIGURE_WIDTHS = "all => all.map(image => +image.getAttribute('width') || image.naturalWidth)"


@pytest.mark.parametrize("source", SOURCES, ids=page_of)
def test_page(page, address, source):
    page.goto(page_of(source))
    expect(page.locator("main h1")).to_have_count(1)
    assert not broken_links(page, address)

    assert page.locator("main .math, main merror").count() == 0  # TeX that did not become MathML
    assert page.title().startswith(page.locator("main h1").text_content().strip())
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
        if viewport is DESKTOP:
            assert not page.evaluate(CLIPPED_CODE)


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
    widths = page.eval_on_selector_all("main img", FIGURE_WIDTHS)
    assert max(widths) <= WIDEST_FIGURE
    assert page.locator("main math").count() > 0
    for heading in ("What we learned", "Exercises"):
        expect(page.get_by_role("heading", name=heading)).to_have_count(1)
    solution = page.locator("details", has=page.locator("summary", has_text="Solution")).first
    expect(page.locator("#exercises pre:visible")).to_have_count(0)
    solution.locator("summary").click()
    expect(solution.locator("pre")).to_be_visible()

    with page.expect_download() as download:
        page.get_by_role("link", name="Download this chapter").click()
    assert Path(download.value.path()).read_bytes() == source.read_bytes()


def test_the_sidebar_lists_every_page_and_the_chapters_in_order(page, address):
    page.goto("index.html")
    links = page.eval_on_selector_all("#quarto-sidebar a[href]", "links => links.map(a => a.href)")
    listed = [re.sub("/$", "/index.html", link).removeprefix(address) for link in links]
    assert set(map(page_of, SOURCES)) <= set(listed)
    assert [name for name in listed if re.match(r"nbs/\d", name)] == list(map(page_of, CHAPTERS))
    expect(page.locator("#quarto-sidebar a[href*='support/']:visible")).to_have_count(1)


@pytest.mark.parametrize(
    "name", ["15_density_map", "16_free_search", "17_pretrained", "18_honest_flags", "19_your_own"]
)
def test_the_address_of_a_merged_chapter_leads_to_a_chapter(page, name):
    page.goto(f"nbs/{name}.html")
    expect(page.get_by_role("heading", name="What we learned")).to_have_count(1)


def test_search_finds_numerov(page):
    page.goto("index.html")
    page.locator("#quarto-search button").first.click()
    page.locator(".aa-Input").press_sequentially("Numerov's method")
    page.locator(".search-result-link[href*='02_numerov']").first.click()
    expect(page.locator("main h1")).to_contain_text("Numerov")


def test_the_reference_has_every_public_name(page):
    page.goto("reference/index.html")
    names = {*mk.__all__, *(f"plots.{name}" for name in mk.plots.__all__)} - {"plots"}
    assert set(page.locator("main td a").all_text_contents()) == names


@pytest.mark.parametrize("source", sorted(CHECKOUT.glob("reference/[!i]*.qmd")), ids=page_of)
def test_every_entry_of_the_reference_links_to_its_notebook(page, address, source):
    page.goto(page_of(source))
    entries = page.locator("main section.level2").all()
    assert entries
    for entry in entries:
        name = entry.get_attribute("id").split(".")[-1]
        link = entry.locator(".source a").evaluate("a => a.href").removeprefix(address)
        notebook = (CHECKOUT / link).with_suffix(".ipynb").read_text("utf-8")
        assert re.search(rf'"((def|class) {name}\b|{name} = )', notebook), name
