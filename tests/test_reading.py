"""Tables as people save them read like a clean file, and damaged ones name their line."""

import contextlib
import io
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import mlkedft as mk
from mlkedft.utils.limits import MAX_TEXT_BYTES

X = [0.0, 0.25, 0.5, 0.75, 1.0]
V = [0.5, -1.25, -3.0, -0.001, 2.0]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def rows(pattern="{x},{v}", header="x,v\n"):
    lines = (
        pattern.format(x=x, v=v, i=i, j=i + 1) for i, (x, v) in enumerate(zip(X, V, strict=True))
    )
    return header + "\n".join(lines) + "\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, reader=mk.read_potential):
        if isinstance(content, np.ndarray):
            content = npy_bytes(content)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path)

    return read


def npy_bytes(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


SAME_TABLE = {
    "clean": rows(),
    "no header": rows(header=""),
    "comma and space": rows("{x}, {v}", "x, v\n"),
    "semicolon": rows("{x};{v}", "X;V\n"),
    "tab": rows("{x}\t{v}", "Position\tPotential energy\n"),
    "spaces": rows("  {x:8} {v:9}", "  x (bohr)   V (hartree)\n"),
    "no-break spaces": rows("{x}\xa0{v}", ""),
    "tabs as padding": rows("{x}\t{v}", "").replace("0.5\t", "0.5\t\t"),
    "markdown": rows("| {x} | {v} |", "| x | v |\n|---|---|\n"),
    "decimal commas": rows("{x};{v}", "x;v\n").replace(".", ","),
    "decimal commas and spaces": rows("{x} {v}", "").replace(".", ","),
    "quoted decimal commas": rows('"{x}","{v}"').replace(".", ","),
    "other order": rows("{v},{x}", "V(x),x\n"),
    "other order with units": rows("{v} {x}", "v [Ha]  x [a.u.]\n"),
    "other order in a comment": rows("{v} {x}", "# v x\n"),
    "comment with another delimiter": rows("{v} {x}", "# v, x\n"),
    "comment of two words": rows("{x} {v}", "# potential v\n"),
    "title of two words": rows("{x} {v}", "Potential energy\n"),
    "unknown names": rows(header="Ort,Energie\n"),
    "unknown name for x": rows("{v},{x}", "potential,Ort\n"),
    "pandas index": rows("{i},{x},{v}", ",x,v\n"),
    "pandas index twice": rows("{i},{i},{x},{v}", ",Unnamed: 0,x,v\n"),
    "pandas without names": rows("{i},{x},{v}", ",0,1\n"),
    "pandas with x as index": rows(header=",v\n"),
    "pandas printed": rows("{i} {x} {v}", "  x v\n"),
    "R row names": rows('"{j}",{x},{v}', '"x","v"\n'),
    "numbered rows": rows("{j},{x},{v}", "#,x,v\n"),
    "numbered rows in German": rows("{j};{x};{v}", "Zeile;x;v\n"),
    "index in floating point": rows("{i}.0,{x},{v}", "index,x,v\n"),
    "date and title with digits": rows("{x} {v}", "2024-01-05\n1D well\n"),
    "title and empty rows": rows("{x},{v}\n,\n", "Run 3, 2024\n,\n\nx,v\n"),
    "title without a header": rows(header="Potential for N = 2\n"),
    "settings above": rows(header="points,5\nlength,1\nx,v\n"),
    "row of units": rows(header="x,v\nbohr,hartree\n"),
    "row without units": rows(header="x,v\n-,-\n"),
    "code fence": f"```csv\n{rows()}```\n",
    "comments": rows("{x},{v} # note\n% more", "! made by hand\n") + "# end",
    "delimiter hint": rows("{x};{v}", "sep=;\nx;v\n"),
    "empty columns": rows(",{x},,{v},,", ",x,,v,,\n"),
    "density beside it": rows("{x},1,{v}", "x,density,potential\n"),
    "Fortran": rows("{x:.4E} {v:+.4E}", "").replace("E", "D"),
    "typographic minus": rows().replace("-", "−"),
    "descending": "x,v\n" + "".join(reversed(rows(header="").splitlines(keepends=True))),
    "CRLF": rows().replace("\n", "\r\n"),
    "CR": rows().replace("\n", "\r"),
    "Windows code page": ("Größe\n" + rows().replace("-", "–")).encode("cp1252"),
    "Cyrillic code page": ("Потенциал\n" + rows()).encode("cp1251"),
    **{
        encoding: rows(header="").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "array of columns": np.column_stack([X, V]),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_reads_like_the_clean_file(read, form):
    values, grid = read(SAME_TABLE[form])
    assert_array_equal(values, V)
    assert grid == mk.Grid(5)


@pytest.mark.parametrize(
    "content",
    [
        rows("{v}", ""),
        rows("{v}", "my well\n") + "\n\n",
        rows("{v}", "").replace(".", ","),
        rows("{v}", "v\n").replace(".", ","),
        rows("{v}", "v\n").replace("\n", "\r\r\n"),
        rows("{i},{v}", ",v\n"),
        rows("{i},{v}", ",0\n"),
        np.array(V),
        np.array(V)[:, None],
    ],
)
def test_one_column_is_on_the_unit_box(read, content):
    values, grid = read(content)
    assert_array_equal(values, V)
    assert grid == mk.Grid(5)


@pytest.mark.parametrize(
    "content",
    [
        rows("{x},{v},{x}", ""),
        rows("{v},{x},{x}", "a,x,b\n"),
        rows("{v},{x}", "v1,v2\n"),
        rows("{x},{v},{x}", "x,0.5,1.5\n"),
        np.array([V, X]),
        np.column_stack([X, V, X]),
    ],
)
def test_further_columns_are_further_potentials(read, content):
    assert_array_equal(read(content)[0], [V, X])


def test_a_first_zero_that_may_be_a_pandas_header_gets_a_warning(read):
    with pytest.warns(UserWarning, match="0 on line 1 was read as a value"):
        assert len(read("0\n0.0\n-1.5\n0.0\n")[0]) == 4
    assert len(read("0\n-1.5\n0\n")[0]) == 3


@pytest.mark.parametrize("header", ["", "k,Ort,Wert\n"])
def test_an_index_that_no_header_confirms_is_left_out_with_a_warning(read, header):
    with pytest.warns(UserWarning, match="first column counts the rows"):
        values, grid = read(rows("{i},{x},{v}", header))
    assert_array_equal(values, V)
    assert grid == mk.Grid(5)


@pytest.mark.parametrize(
    "content",
    [
        rows("{x},{v},run {i}", "x,v,note\n"),
        rows("{x},{v},", "x,v,note\n").replace("-3.0,", "-3.0,deep"),
    ],
)
def test_a_named_column_of_remarks_is_left_out_with_a_warning(read, content):
    with pytest.warns(UserWarning, match="column 3 of the table holds text"):
        assert_array_equal(read(content)[0], V)


def test_a_header_settles_whole_numbers_around_a_comma(read):
    assert read("x,v\n0,5\n1,2\n2,7\n")[0].tolist() == [5, 2, 7]
    assert read("v\n0,5\n1,2\n2,7\n")[0].tolist() == [0.5, 1.2, 2.7]
    assert read("0,5\n1,-2\n2,7\n")[1] == mk.Grid(3, box_length=2)


@pytest.mark.parametrize(
    ("start", "stop", "n_points", "digits"),
    [
        (0, 1, 500, ".3f"),
        (0, 1, 500, ".3g"),
        (0, 1, 801, ".3f"),
        (-5, 5, 500, ".2f"),
        (-12, 30, 300, ".4g"),
        (1000, 1001, 500, ".4f"),
        (0, np.pi, 500, ".4f"),
        (0, 1e-3, 500, ".3e"),
    ],
)
def test_rounded_positions_are_even_but_a_missing_row_is_not(read, start, stop, n_points, digits):
    lines = [f"{x:{digits}},1.5\n" for x in np.linspace(start, stop, n_points)]
    _, grid = read("".join(lines))
    assert (grid.n_points, grid.origin) == (n_points, start)
    assert_allclose(grid.box_length, stop - start, rtol=2e-5)
    middle = n_points // 2
    with pytest.raises(ValueError, match=r"x is not evenly.*np\.interp") as refusal:
        read("".join(lines[:middle] + lines[middle + 1 :]))
    # On 801 points, rounding makes every fourth step as long as the gap.
    blamed = int(re.search(r"line (\d+)", str(refusal.value))[1])
    assert abs(blamed - (middle + 1)) <= (4 if n_points == 801 else 0)


def test_single_precision_positions_are_even(read):
    x = np.linspace(100, 101, 2000, dtype=np.float32)
    assert read(np.column_stack([x, x**2]))[1] == mk.Grid(2000, origin=100)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("x,v\n", "no numbers"),
        ("x,v\n0,1\n1,2\n", "at least 3 grid points, found 2"),
        ("x\n0\n1\n2\n", "no column for the potential"),
        (rows().replace("-3.0", ""), "line 4, column 2: a value is missing"),
        (rows().replace("-3.0", "NaN"), "line 4, column 2: a value is missing"),
        (rows().replace("-3.0", "1e999"), "line 4 holds a number too large"),
        (rows().replace("-3.0", "1_0"), "line 4, column 2: '1_0' is not a number"),
        (rows().replace("-3.0", "-3.0,7"), "line 4 holds 3 values"),
        (rows() + "Total,3\n", "line 7, column 1: 'Total' is not a number"),
        (rows(header="x,v,w\n"), "line 1 names 3 columns"),
        (rows(header="x,v,well\n"), "line 1 names 3 columns"),
        (rows("{x},{x},{v}", "x,x,v\n"), "several columns as positions"),
        (rows("{x},{v},a", ""), "line 1, column 3: 'a' is not a number"),
        (rows("{x},a"), "line 1 names 2 columns"),
        (rows("{x}m,{v}eV"), "no row of numbers; line 2"),
        ("v\nn/a\n1.5\n2.5\n3.5\n", "line 2, column 1: a value is missing"),
        ("v\nabout 1\n1.5\n2.5\n3.5\n", "line 2, column 1: 'about' is not a number"),
        (rows("{v},{x}", ""), "name the columns"),
        ("1.5\n#N/A\n2.5\n3.5\n", "line 2, column 1: a value is missing"),
        ("n/a\n1.5\n2.5\n3.5\n", "line 1, column 1: a value is missing"),
        ("1.5\n\n2.5\n3.5\n", "line 2 is empty"),
        ('v\n1.5\n""\n2.5\n3.5\n', "line 3, column 1: a value is missing"),
        ("0,5\n1,2\n2,7\n", "line 1, '0,5', may be x and a value"),
        ("0.0;1,500\n0.5;2\n1.0;3\n", "line 1 has a comma in '1,500'"),
        ("0\t1,500\n1\t2,250\n2\t3\n", "decimals or thousands"),
        ("0.0,1\n0.1,1\n0.3,1\n0.4,1\n", "not evenly spaced"),
        ("0.0,1\n0.1,1\n0.1,1\n0.2,1\n", "line 3: x goes from 0.1 to 0.1"),
        (b"PK\x03\x04sheet", "Save a spreadsheet as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither a text table"),
        (rows().encode("utf-16")[:-1], "damaged at byte"),
        (np.array([1, np.nan, 2]), "point 1: found NaN"),
        (np.ones(5, complex), "real numbers"),
        (np.array([None] * 3), "real numbers"),
        (np.ones((3, 3, 3)), "shape"),
        (np.array([X, V]), "may be x"),
        (npy_bytes(np.ones(50))[:-8], "cut short"),
    ],
)
def test_what_is_wrong_is_named(read, content, message):
    with pytest.raises(ValueError, match=rf"table\.csv: .*{re.escape(message)}"):
        read(content)


def test_read_density_takes_the_density_and_refuses_a_negative_one(read):
    values, _ = read(rows("{x},{v},{x}", "x,v,n\n"), mk.read_density)
    assert_array_equal(values, X)
    with pytest.raises(ValueError, match=r"line 3: found -1\.25"):
        read(rows(header="x,n\n"), mk.read_density)


def test_limits_refuse_before_allocating(read, tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, fields)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"huge\.csv: bytes of text.*limit"):
            mk.read_potential(tmp_path / "huge.csv")
        with pytest.raises(ValueError, match=r"values: found 1,000,000,000,000.*limit"):
            read(header.getvalue())
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()
    monkeypatch.setattr("mlkedft.files.tables.MAX_GRID_POINTS", 1000)
    with pytest.raises(ValueError, match=r"rows: found 1,001.*limit"):
        read("1\n" * 1001)


@st.composite
def tables(draw):
    """Values, their grid, and the cells and dialect of a table that holds them."""
    shape = draw(st.integers(1, 3)), draw(st.integers(5, 20))
    values = draw(arrays(float, shape, elements=st.floats(allow_nan=False, allow_infinity=False)))
    grid = mk.Grid(shape[1], draw(st.floats(0.01, 100)), draw(st.floats(-100, 100)))
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   "]))
    quote = draw(st.sampled_from(["", '"']))
    spelling = {"-": draw(st.sampled_from("-−")), "e": draw(st.sampled_from("eED"))}
    if quote or "," not in delimiter:
        spelling["."] = draw(st.sampled_from(".,"))
    cells = [
        [quote + f"{number:.16e}".translate(str.maketrans(spelling)) + quote for number in row]
        for row in np.vstack([grid.x, values]).T[:: draw(st.sampled_from([1, -1]))]
    ]
    above = draw(st.sampled_from([[], ["My potentials", ""], ["# 3 wells, 1.5 deep"]]))
    if draw(st.booleans()):
        above = [*above, delimiter.join([draw(st.sampled_from("xX")), *"abc"[: shape[0]]])]
    newline = draw(st.sampled_from(["\n", "\r\n"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))

    def write():
        return newline.join(above + [delimiter.join(row) for row in cells]).encode(encoding)

    return values, grid, cells, len(above), write


@seeded
@pytest.mark.filterwarnings("ignore:.*SI or CGS")  # the values are of any size
@given(tables())
def test_tables_round_trip_exactly(read, table):
    values, grid, _, _, write = table
    found, found_grid = read(write())
    assert_array_equal(np.atleast_2d(found), values)
    assert_allclose(found_grid.x, grid.x, rtol=0, atol=1e-12)


@seeded
@given(tables(), st.data())
def test_a_damaged_cell_is_reported_on_its_line(read, table, data):
    _, _, cells, n_above, write = table
    row = data.draw(st.integers(0, len(cells) - 1))
    column = data.draw(st.integers(0, len(cells[0]) - 1))
    damage = [[], [""], ["#N/A"], ["oops"], ["1.2.3"], cells[row][:1] * 2]
    if column == 0 or 0 < row < len(cells) - 1:  # a potential may be singular at a wall
        damage += [["NaN"], ["inf"]]
    cells[row][column : column + 1] = data.draw(st.sampled_from(damage))
    with pytest.raises(ValueError, match=rf"table\.csv: line {n_above + row + 1}\b"):
        read(write())


@seeded
@given(
    st.lists(st.sampled_from([*'0123,,;.\n\n\n\t "-#e', "x", "v", "1.5", "nan"]), max_size=60).map(
        "".join
    )
    | st.binary(max_size=60)
    | st.builds(
        lambda at, junk: (
            npy_bytes(np.array(V))[:at] + junk + npy_bytes(np.array(V))[at + len(junk) :]
        ),
        st.integers(0, 160),
        st.binary(min_size=1, max_size=3),
    )
)
def test_any_content_gives_finite_values_or_names_the_file(read, content):
    with contextlib.suppress(UserWarning):
        try:
            values, grid = read(content)
        except ValueError as error:
            assert "table.csv: " in str(error)  # noqa: PT017
        else:
            assert np.isfinite(values).all()
            assert values.shape[-1] == grid.n_points
