"""What can be checked in the docs without running a campaign."""

import re
import tomllib

import pytest

import mlmf_hpc
from mlmf_hpc import Campaign, examples
from mlmf_hpc.config.site import Site, site_keys
from tests.docs import settings_page
from tests.known.problems import NORMAL
from tests.support.pages import PAGES, ROOT, blocks
from tests.support.surface import options, tables

TEXT = "\n".join(page.read_text("utf-8") for page in PAGES)
# What a fragment of a campaign file leaves out.
REST = {
    "outputs": ["y"],
    "target": {"epsilon": 1},
    "inputs": {"height": NORMAL, "surge": NORMAL},
    "models": [{"name": "m", "python": "m.py:f"}],
}


def test_the_index_lists_every_page():
    assert sorted(PAGES[1:]) == sorted(ROOT.glob("docs/*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("text", [b.text for page in PAGES for b in blocks(page) if b.language == "toml"], ids=len)
def test_every_file_shown_is_valid(text):
    keys = tomllib.loads(text)
    if keys.keys() & {"scheduler", "extends"}:
        assert Site.of(site_keys(keys), "the docs").has_queue
    else:
        keys.pop("inputs_from", None)  # Its page is run, in test_installed.py.
        assert Campaign(**REST | keys).outputs


def test_every_option_public_name_and_example_is_documented():
    names = [*(line.split()[-1].replace("--second-", "--") for line in options()), *mlmf_hpc.__all__]
    names += [f"mlmf init {name}" for name in examples.descriptions()]
    assert {name for name in names if name not in TEXT} == set()


def test_the_list_of_settings_is_current_and_each_is_explained_elsewhere():
    listed = (ROOT / "docs/settings.md").read_text("utf-8")
    assert listed == settings_page.page(), "run `make docs`"
    explained = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", TEXT.replace(listed, "").replace("```", "`")))))
    assert {key for table in tables().values() for key in table.model_fields} - explained == set()


def test_the_tutorial_shows_the_examples_campaign_file(tmp_path):
    [shown] = [block.text for block in blocks(ROOT / "docs/tutorial-flood-map.md") if block.language == "toml"]
    assert mlmf_hpc.copy_example("deck", tmp_path).read_text("utf-8").endswith(shown)
