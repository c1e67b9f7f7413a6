"""The manual's links lead somewhere, and its lists match the code."""

import re

import pytest

from lab.sandbox import BUILD, PROJECT, attempt

README = PROJECT / "README.md"
PAGES = sorted((PROJECT / "docs").glob("*.md"))
REFERENCE = (PROJECT / "docs/reference.md").read_text()
CONFIG_CODE = "".join(path.read_text() for path in (PROJECT / "src/config").glob("*.cc"))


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


def test_the_reference_has_every_key():
    allowed = " ".join(re.findall(r"\.allow\(\s*\{(.*?)\}\)", CONFIG_CODE, re.S))
    read = re.findall(r'section\.\w+\(\s*"(\w+)"', CONFIG_CODE)
    keys = {*re.findall(r'"(\w+)"', allowed), *read}
    assert len(keys) > 50 and {"disk", "connect_timeout"} <= keys
    assert [key for key in keys if not re.search(rf"[`.\[]{key}[`\]]", REFERENCE)] == []


def test_the_reference_has_every_choice_in_the_row_of_its_key():
    lists = re.findall(r'\.one_of\(\s*"(\w+)",\s*\{(".*?)\}', CONFIG_CODE, re.S)
    assert any('"redis"' in choices for _, choices in lists)
    for key, choices in lists:
        rows = re.findall(rf"(?m)^\| [^|]*`{key}`.*", REFERENCE)
        words = re.findall(r'"[^"]+"', choices)
        assert any(all(word in row for word in words) for row in rows), (key, words)


def test_the_reference_has_every_command_and_option():
    def usage(*command):
        return attempt(BUILD / "bin/specreds", *command, "--help").stdout

    commands = re.findall(r"(?m)^  ([a-z][\w-]+)  ", usage().split("Subcommands:")[1])
    assert "status" in commands
    for command in commands:
        row = re.search(rf"(?m)^\| `specreds {command}\b.*", REFERENCE)
        assert row, command
        options = set(re.findall(r"--[\w-]+", usage(command).split("\nCeph's own")[0]))
        assert [one for one in options - {"--help", "--config"} if one not in row[0]] == [], command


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
