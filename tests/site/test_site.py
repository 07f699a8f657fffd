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
from mlkedft.cli import build_parser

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
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
expect.set_options(timeout=30_000)  # milliseconds; the other checks may be using every core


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
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic", OFFLINE])


@pytest.fixture(scope="module")
def tab(browser, address):
    """One tab for all tests, which keeps the site's scripts in its cache, and what went wrong."""
    page, problems = browser.new_page(base_url=address), []

    def note_outside(request):
        if not request.url.startswith((address, "data:")):
            problems.append(f"outside request: {request.url}")

    page.on("request", note_outside)
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("response", lambda reply: reply.status < 400 or problems.append(reply.url))
    return page, problems


@pytest.fixture
def page(tab):
    """The tab at the size of a desktop. It reaches only the site, and fails on any error."""
    page, problems = tab
    page.set_viewport_size(DESKTOP)
    problems.clear()
    yield page
    assert not problems


@cache  # every page has the sidebar's links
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
# The page lays itself out anew when it is resized, which takes it until the next frame.
ON_A_PHONE = """async () => {
    await document.fonts.ready;
    await new Promise(requestAnimationFrame);
    const cut = selector => [...document.querySelectorAll(selector)]
        .filter(node => node.scrollWidth > node.clientWidth + 1);
    return {
        equations: cut('main math[display="block"]').map(math => math.textContent),
        without_a_cue: cut("main table, main pre:not(.sourceCode), main div.sourceCode")
            .filter(node => !node.previousElementSibling?.matches(".scroll-cue"))
            .map(node => node.textContent.slice(0, 60)),
    };
}"""
# On a phone, a figure this wide shrinks to half, and its 10-point labels can still be read.
WIDEST_FIGURE = 720  # pixels, at 100 to the inch
FIGURE_WIDTHS = "all => all.map(image => +image.getAttribute('width') || image.naturalWidth)"
ARE_SHARP = "all => all.every(image => image.naturalWidth > 1.9 * image.width)"


@pytest.mark.parametrize("source", SOURCES, ids=page_of)
def test_page(page, address, source):
    page.goto(page_of(source))
    expect(page.locator("main h1")).to_have_count(1)
    assert not broken_links(page, address)
    assert page.locator("main :is(p, li, pre, table)").count() > 0  # more than a title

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
        if viewport is PHONE:
            assert page.evaluate(ON_A_PHONE) == {"equations": [], "without_a_cue": []}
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
            if '#| code-summary: "Solution"' in code:
                assert cell["outputs"], f"This solution shows no result:\n{code}"
                assert cell["metadata"] == {"jupyter": {"source_hidden": True}}, code
    page.goto(page_of(source))
    assert page.locator("main .cell-output img").count() == n_figures > 0
    widths = page.eval_on_selector_all("main img", FIGURE_WIDTHS)
    assert max(widths) <= WIDEST_FIGURE
    assert page.eval_on_selector_all("main .cell-output img", ARE_SHARP)
    assert page.locator("main math").count() > 0
    for heading in ("What we learned", "Exercises"):
        expect(page.get_by_role("heading", name=heading)).to_have_count(1)
    solution = page.locator("details", has=page.locator("summary", has_text="Solution")).first
    expect(page.locator("#exercises pre:visible")).to_have_count(0)
    solution.locator("summary").click()
    expect(solution.locator("pre")).to_be_visible()

    with page.expect_download() as download:
        page.get_by_role("link", name="Download this chapter").click()
    downloaded = json.loads(Path(download.value.path()).read_text("utf-8"))["cells"]
    for ours, theirs in zip(cells, downloaded, strict=True):
        assert theirs == ours or ours["cell_type"] == "markdown"
        assert not re.search(r"\]\((?!http)\S+\.(ipynb|q?md)", "".join(theirs["source"]))


def test_the_sidebar_lists_every_page_and_the_chapters_in_order(page, address):
    page.goto("index.html")
    links = page.eval_on_selector_all("#quarto-sidebar a[href]", "links => links.map(a => a.href)")
    listed = [re.sub("/$", "/index.html", link).removeprefix(address) for link in links]
    assert set(map(page_of, SOURCES)) - set(map(page_of, SUPPORT)) <= set(listed)
    projects_last = sorted(CHAPTERS, key=lambda chapter: "your_own" in chapter.name)
    chapters = [name for name in listed if re.match(r"nbs/\d", name)]
    assert chapters == list(map(page_of, projects_last))
    assert [name for name in listed if "support/" in name] == ["nbs/support/index.html"]


def test_every_source_notebook_is_listed_by_the_package_above_it():
    for notebook in set(SUPPORT) - {CHECKOUT / "nbs/support/index.ipynb"}:
        folder = notebook.parents[notebook.stem == "index"]
        index = (SITE / page_of(folder / "index.ipynb")).read_text("utf-8")
        assert f'{page_of(notebook)}"' in index[index.index("<main") :], notebook


@pytest.mark.parametrize(
    "name", ["15_density_map", "16_free_search", "17_pretrained", "18_honest_flags", "19_your_own"]
)
def test_the_address_of_a_merged_chapter_leads_to_a_chapter(page, name):
    page.goto(f"nbs/{name}.html")
    expect(page.get_by_role("heading", name="What we learned")).to_have_count(1)


@pytest.mark.parametrize(
    ("query", "first", "wanted"),
    [
        ("Numerov's method", "nbs/0|docs/", "02_numerov"),
        ("forces", "docs/", "motion"),
        ("speed", "docs/", "performance"),
        ("read csv", "docs/", "formats"),
        ("solve_kohn_sham", "#solve_kohn_sham", "reference/molecules"),
    ],
)
def test_the_search_puts_the_manual_before_the_source(page, query, first, wanted):
    page.goto("index.html")
    page.locator("#quarto-search button").first.click()
    page.locator(".aa-Input").fill(query)
    results = page.locator(".search-result-link")
    expect(results.first).to_have_attribute("href", re.compile(first))
    page.locator(f".search-result-link[href*='{wanted}']").first.click()
    expect(page).to_have_url(re.compile(wanted))


def test_the_first_key_press_offers_to_skip_the_navigation(page):
    page.goto("docs/conventions.html")
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to the content")).to_be_in_viewport()
    page.keyboard.press("Enter")
    page.keyboard.press("Tab")
    expect(page.locator("main :focus")).to_have_count(1)


def test_brackets_stretch_in_the_font_that_the_site_ships(page):
    page.goto("nbs/13_learning_derivatives.html")
    loaded = "async () => [...await document.fonts.ready].filter(font => font.status == 'loaded')"
    assert "Latin Modern Math" in page.evaluate(loaded + ".map(font => font.family)")
    matrix = page.locator("main mo + mtable").first
    bracket = matrix.locator("xpath=preceding-sibling::*[1]")
    assert bracket.bounding_box()["height"] > 0.8 * matrix.bounding_box()["height"]


def test_a_wide_table_keeps_its_first_column_while_it_scrolls(page):
    page.set_viewport_size(PHONE)
    page.goto("docs/scorecard.html")
    table = page.locator("main table.keeps-first-column").first
    first, last = table.locator("th").first, table.locator("th").last
    before = first.bounding_box()["x"], last.bounding_box()["x"]
    table.evaluate("table => table.scrollLeft = 1000")
    assert first.bounding_box()["x"] == pytest.approx(before[0], abs=1)
    assert last.bounding_box()["x"] < before[1]


def test_the_command_line_page_has_every_option_of_the_parser(page):
    page.goto("docs/command-line.html")
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    known = {"--help"}
    for name, command in commands.choices.items():
        options = set(command._option_string_actions) - {"-h", "--help"}
        items = page.locator(f"#mlkedft-{name} li > code:first-child").all_text_contents()
        assert set(re.findall(r"(?:^| )(--?[a-z][\w-]*)", " ".join(items))) == options
        known |= options
    assert set(re.findall(r"--[a-z][\w-]*", page.locator("main").inner_text())) <= known


def test_a_type_in_the_reference_leads_to_its_entry_below_the_top_bar(page):
    page.goto("reference/molecules.html")
    page.locator("#solve_kohn_sham em a", has_text="KohnShamResult").click()
    for name in "KohnShamResult", "ElectronSystem.forces":
        page.goto(f"reference/molecules.html#{name}")
        heading = page.locator(f"[id='{name}'] > :is(h2, h3)").first
        expect(heading).to_be_in_viewport()
        assert heading.bounding_box()["y"] >= page.locator("nav.navbar").bounding_box()["height"]


def test_the_reference_leaves_out_a_method_that_only_raises(page):
    page.goto("reference/functionals.html")
    expect(page.locator("[id='KernelFunctional.kernel_parts']")).to_have_count(1)
    expect(page.locator("[id='LinkFunctional.kernel_parts']")).to_have_count(0)


def test_the_reference_has_every_public_name(page):
    page.goto("reference/index.html")
    names = {*mk.__all__, *(f"plots.{name}" for name in mk.plots.__all__)} - {"plots", "ase"}
    names |= {"ase.Calculator", "ase.as_atoms"}
    assert set(page.locator("main td a").all_text_contents()) == names


@pytest.mark.parametrize("source", sorted(CHECKOUT.glob("reference/[!i]*.qmd")), ids=page_of)
def test_every_entry_of_the_reference_links_to_its_notebook(page, address, source):
    page.goto(page_of(source))
    entries = page.locator("main section.level2").all()
    assert entries
    for code in page.locator("main pre").all_text_contents():
        assert ">>> " not in code or (code.startswith(">>> ") and "\n\n" not in code), code
    for entry in entries:
        name = entry.get_attribute("id").split(".")[-1]
        link = entry.locator(".source a").evaluate("a => a.href").removeprefix(address)
        link = re.sub("/$", "/index.html", link)
        notebook = (CHECKOUT / link).with_suffix(".ipynb").read_text("utf-8")
        assert re.search(rf'"((def|class) {name}\b|{name} = )', notebook), name
