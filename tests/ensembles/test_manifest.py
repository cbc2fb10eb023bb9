import pytest

from jaxfit.ensembles.cells import find_cells
from jaxfit.errors import InputError

CLEAN = 'cell,file,sweeps,dt,group\na,a.abf,"0,2",0.1,wild type\nb,b.abf,,,knockout\n'


def cells_of(folder, text, encoding="utf-8"):
    (folder / "cells.csv").write_text(text, encoding=encoding)
    return find_cells(folder / "cells.csv", {})


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "Recordings of May, one file a row\n\n" + CLEAN,
        "Recordings;;;;\n,,,,\n# by rig\n" + CLEAN + "# end\n",
        "sep=;\n" + CLEAN.replace(",", ";").replace('"0;2"', "0,2").replace("0.1", "0,1"),
        '"sep=|"\n' + CLEAN.replace(",", "|").replace('"0|2"', "0,2"),
        CLEAN.replace("file", "File name"),
        CLEAN.replace(",,,", ",n/a,NA,").replace("wild ", "wild\u00a0"),
        CLEAN.replace("group\n", "group\n,,,(ms),\n"),
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_manifests_as_people_save_them(tmp_path, text):
    first, second = cells_of(tmp_path, text)
    assert (first.name, first.labels) == ("a", {"group": "wild type"})
    assert first.sources == ((tmp_path / "a.abf", {"sweeps": "0,2", "dt": 0.1}),)
    assert (second.name, second.sources) == ("b", ((tmp_path / "b.abf", {}),))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\nfile,dt\n\na.abf,fast\n", "Row 5 .* give a number"),
        ("file,keep_transients\na.abf,perhaps\n", "yes or no"),
        ("file,dt,DT\na.abf,1,2\n", "two columns named 'dt'"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        cells_of(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "encoding"), [("buňka", "cp1250"), ("клетка", "cp1251"), ("Müller", "mac_roman")]
)
def test_the_files_settle_a_legacy_code_page(tmp_path, caplog, name, encoding):
    (tmp_path / f"{name}.abf").touch()
    assert cells_of(tmp_path, f"file\n{name}.abf\n", encoding)[0].name == name
    assert not caplog.text
    cells_of(tmp_path, f"cell,file\n{name},a.abf\n", encoding)
    assert "save it as UTF-8" in caplog.text


def test_a_subfolder_with_a_file_for_each_channel_is_read_as_one(tmp_path):
    for name in ("a/s_ch0_1.ibw", "a/s_ch1_1.ibw", "b/steps_1.abf", "b/steps_2.abf"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = [[source.path.name for source in cell.sources] for cell in find_cells(tmp_path, {})]
    assert found == [["a"], ["steps_1.abf", "steps_2.abf"]]
