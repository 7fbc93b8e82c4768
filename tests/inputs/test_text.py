"""Text as people save it."""

import gzip
import random

import numpy as np
import pytest

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs import open_catalog

pytestmark = pytest.mark.filterwarnings("error::conker_dask.errors.ConkerWarning")


def random_text(rng, truth):
    """`truth` in a random dialect: the bytes, and the options that it needs."""
    delimiter = rng.choice([" ", "   ", "\t", " \t", "\t\t", ",", ", ", ";", "; ", "|"])
    decimal = rng.choice(".,") if "," not in delimiter else "."
    style = rng.choice(["{!r}", "{:.5f}", "{:+.5f}", "{:12.5f}", "{:.9e}", "{:.9E}"])
    exponent = rng.choice(["E", "D", "d"])
    names = [*truth, *rng.sample(["id", "label"], rng.randrange(3))]
    rng.shuffle(names)

    def cell(name, row):
        if name in truth:
            text = style.format(float(truth[name][row]))
            return text.replace("E", exponent).replace(".", decimal)
        return str(row) if name == "id" else rng.choice(["NGC1", '"M 31"', "é", "a#b"])

    lines = rng.sample(
        [
            "Galaxies of the Côte survey, release 2",
            "# made in 2024; do not edit anything at all",
            "",
        ],
        rng.randrange(4),
    )
    header = rng.choice(["", "#", "# ", None])
    options = {}
    if header is None:
        places = [names.index(name) + 1 for name in truth]
        options = {"columns": places[:3], "weight": f"${places[3]}"}
    else:
        lines += [header + delimiter.join(rng.choice([n, n.upper()]) for n in names)]
        lines += rng.sample(["", "# ------"], rng.randrange(3))
    for row in range(len(truth["ra"])):
        lines.append(delimiter.join(cell(name, row) for name in names))
        if rng.random() < 0.05:
            lines.append(rng.choice(["", "  ", "# a remark", "#" + lines[-1], delimiter * 3]))
    newline = rng.choice(["\n", "\r\n", "\r"])
    text = newline.join(lines) + newline * rng.randrange(3)
    raw = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return gzip.compress(raw) if rng.random() < 0.2 else raw, options


@pytest.mark.parametrize("seed", range(150))
def test_random_dialects_read_back(seed, truth, read, same, tmp_path):
    rng = random.Random(seed)
    rows = rng.choice([2, 10, 60])
    truth = {name: values[:rows] for name, values in truth.items()}
    raw, options = random_text(rng, truth)
    (tmp_path / "a").write_bytes(raw)
    found = read(
        tmp_path / "a", partition_rows=rng.choice([1, 7, 100]), scratch=tmp_path, **options
    )
    same(found, truth)


@pytest.mark.parametrize(
    "text",
    [
        "# RA [deg] Dec [deg] z\n10 20 0.5\n30 40 0.25",
        "RA (J2000),Dec (J2000),Redshift\n10,20,0.5\n30,40,0.25",
        "# Columns: z, ra, dec\n0.5 10 20\n0.25 30 40",
        "# 1 Z_SPEC redshift\n# 2 ALPHA_J2000 barycentre [deg]\n# 3 DEC\n0.5 10 20\n0.25 30 40",
        "_RAJ2000\t_DEJ2000\tz\ndeg\tdeg\t\n---\t---\t---\n10\t20\t0.5\n30\t40\t0.25",
        "# 0 RA\n# 1 DEC\n# 2 Z\n10 20 0.5\n30 40 0.25",
        "# 1 FLUX\n# 3 RA\n# 4 DEC\n# 5 Z\n# 6 MAG\n1 2 10 20 0.5 3 4\n1 2 30 40 0.25 3 4",
        "ra\tdec\tz\n10N\t10N\tN\n10\t20\t0.5\n30\t40\t0.25",
        "ra,dec,z\n00 40 00,+20 00 00,0.5\n02 00 00,+40 00 00,0.25",
        "ra\tdec\tz\n00 40 00.0\t+20 00 00\t0.5\n02 00 00.0\t+40 00 00\t0.25",
        "ra;dec;z\n00:40:00,0;+20:00:00,0;0,5\n02:00:00,0;+40:00:00,0;0,25",
        '"ra" "dec" "z"\n"1" 10 20 0.5\n"2" 30 40 0.25',
        "ra,dec,z,\n10,20,0.5,\n,,,\n30,40,0.25,\n",
        'ra,dec,z\n"10","20","0.5"\n"30","40","0.25"',
        'ra,dec,z\n"10,0","20,0","0,5"\n"30,0","40,0","0,25"',
        "sep=;\nra;dec;z\n10;20;0,5\n30;40;0,25",
        "2\n# ra dec z\n10 20 0.5 # the first\n30 40 0.25\n",
        "#Table1\nobjid,ra,dec,z,redshift\n1237648720693755918,10,20,17.2,0.5\n3,30,40,18.1,0.25",
        ("# " + "remark" * 100 + "\n") * 300 + "ra dec z\n10 20 0.5\n30 40 0.25",
    ],
    ids=lambda text: text[:20],
)
def test_headers(text, read, same, tmp_path):
    (tmp_path / "a").write_text(text)
    expected = {"ra": [10, 30], "dec": [20, 40], "redshift": [0.5, 0.25], "weight": [1, 1]}
    same(read(tmp_path / "a"), expected, rtol=1e-15 * ("00" in text))


def test_a_row_of_units_is_honoured(read, tmp_path):
    (tmp_path / "a").write_text("# ra dec z\n# rad rad -\n1 0.5 0.5\n")
    assert read(tmp_path / "a")["ra"] == pytest.approx([np.degrees(1)])


def test_no_header_is_assumed_aloud(read, tmp_path):
    (tmp_path / "a").write_text("10 20 0.5 2\n30 40 0.25 3\n")
    with pytest.warns() as caught:
        assert list(read(tmp_path / "a")["dec"]) == [20, 40]
    assert "first three as RA, Dec and redshift" in str(caught[0].message)
    assert "col4 unused" in str(caught[1].message)


def test_cuts_on_text_and_long_integers(read, tmp_path):
    rows = [f"{10 + i},20,0.5,{kind},{2**60 + i}" for i, kind in enumerate(["QSO", "Red one"] * 2)]
    (tmp_path / "a").write_text("\n".join(["ra,dec,z,class,id", *rows]))
    assert list(read(tmp_path / "a", where="class == 'Red one'")["ra"]) == [11, 13]
    assert list(read(tmp_path / "a", where=f"id != {2**60 + 1}")["ra"]) == [10, 12, 13]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra dec z\n10 20 .5\n30 .5\n10 20 .5\n", "line 3 has 2 fields.*'30 .5'"),
        ("10 20\n10 20 .5\n10 20 .5\n", "line 1 has 2 fields"),
        ("ra dec z\n10 20\n10 20 .5\n10 20 .5\n", "line 2 has 2 fields"),
        ("ra dec z\nx y .5\n10 20 .5\n10 20 .5\n", "column ra has 1 of 3.*'x' in row 1"),
        ("ra,dec,z\n#N/A,20,.5\n10,20,.5\n10,20,.5\n", "'#N/A' in row 1"),
        ("NA NA .5\n10 20 .5\n10 20 .5\n", "'NA' in row 1"),
        ("ra,dec,z\n10,20,.5\n10,,.5\n10,20,.5\n", "column dec has 1 of 3.*'' in row 2"),
        ("ra;dec;z\n10,5;20,5;0,5\n1.234;20,5;0,5\n10,5;20,5;0,5", "among decimal commas"),
        ('ra,dec,z,n\n10,20,.5,a\n10,20,.5,"b\n10,20,.5,c\n', "line 3 has an unclosed quote"),
        ("ra dec z\n" + "10.00 20.00 0.500\n" * 30 + "10.00 20.00 0.", "truncated"),
        ("ra dec z\n" + "10.00 20.00 0.500\n" * 30 + "10.00 2", "truncated"),
        ("<html>\n<h1>Not found</h1>\n</html>", "no table of numbers.*<html>"),
        ("\0\1\2\3\0\0\0", "it is binary"),
    ],
    ids=lambda text: repr(text[:25]),
)
def test_refusals(text, message, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ConkerError, match=message):
        open_catalog(tmp_path / "a", columns="1,2,3")


def test_names_that_do_not_line_up_are_not_ignored(tmp_path):
    (tmp_path / "a").write_text("# z ra dec\n0.5 10 0.2 1\n0.5 30 0.4 1\n")
    with pytest.raises(ConkerError, match="--columns"):
        open_catalog(tmp_path / "a")


@pytest.mark.parametrize("header", ["", "z,nbar\n", "# a title\n"])
@pytest.mark.parametrize("first", [",0.5", "oops,0.5", "0.1,", "0.1 0.5"])
def test_a_damaged_first_row_is_not_taken_for_a_title(header, first):
    from conker_dask.inputs.formats.dialect import sniff

    lines = f"{header}{first}\n0.2,1.5\n0.3,2.5\n0.4,3.5".splitlines()
    assert lines[sniff(lines).first_line] == first
