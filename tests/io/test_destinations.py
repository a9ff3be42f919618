from pathlib import Path

import pytest

from astro_ptgrefine.io import destinations


@pytest.fixture(autouse=True)
def _a_file_and_a_link_to_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    Path("link").symlink_to("file")


def test_a_folder_need_not_exist_but_no_file_may_be_in_its_way():
    destinations.check_writable(Path("new/deeper"), "--output")
    assert sorted(path.name for path in Path().iterdir()) == ["file", "link"]
    with pytest.raises(NotADirectoryError, match=r"file is not a folder\. Give another --output"):
        destinations.check_writable(Path("file/deeper"), "--output")


def test_only_its_own_source_may_be_replaced_among_the_inputs():
    inputs = destinations.real_paths(["link", None, ""])
    destinations.check_free(Path("file"), Path("link"), inputs, overwrite=True)
    with pytest.raises(FileExistsError, match="is an input"):
        destinations.check_free(Path("file"), Path("link"), inputs, overwrite=False)
    with pytest.raises(FileExistsError, match="another of the inputs"):
        destinations.check_free(Path("file"), None, inputs, overwrite=True)


def test_a_file_is_known_under_another_name():
    assert destinations.is_one_of(Path("link"), [Path("absent"), Path("file")])
    assert not destinations.is_one_of(Path("absent"), [Path("absent")])
    assert destinations.first_clash(["new", "link"], ["file"]) == "link"
    assert destinations.first_clash(["new", "./new"], []) == "./new"
    assert destinations.first_clash(["new"], ["file", ""]) is None


def test_the_reason_is_given_for_a_file_that_cannot_be_written():
    assert destinations.why_unwritable("file", replaced=True) is None
    assert destinations.why_unwritable(".", replaced=True) == "it is a folder"
    assert "does not exist" in destinations.why_unwritable("absent/file", replaced=False)
