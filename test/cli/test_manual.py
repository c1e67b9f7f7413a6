"""Every link of the manual leads somewhere, and the README leads to every page."""

import re

import pytest

from lab.sandbox import PROJECT

README = PROJECT / "README.md"
PAGES = sorted((PROJECT / "docs").glob("*.md"))


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text())


def links_of(page):
    """Each is a file and an anchor."""
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in targets]


def anchors_of(page):
    titles = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_its_links(page):
    assert [
        f"{file}#{anchor}"
        for file, anchor in links_of(page)
        if not file.exists() or (anchor and anchor not in anchors_of(file))
    ] == []


def test_no_page_is_left_out():
    assert set(PAGES) - {file for file, _ in links_of(README)} == set()


def test_every_thread_is_started_with_a_name_that_the_table_has():
    files = [*PROJECT.glob("src/*/**/*.*"), *PROJECT.glob("librbd_patches/*.*")]
    code = "".join(file.read_text() for file in files if file.name != "thread.h")
    assert re.findall(r"std::j?thread\b|std::launch::async", code) == []
    ways = r"\b(?:Thread(?: \w+)?|in_parallel|leave_running|thread_|helper_)"
    names = set(re.findall(ways + r'\(\s*"([^"]+)"', code))
    cells = re.findall(r"(?m)^\| (.*?) \|", (PROJECT / "docs/threads.md").read_text())
    listed = set(re.findall(r"`([a-z-]+)`", " ".join(cells)))
    assert names == listed
    assert max(map(len, names)) <= 15
