"""Tables that lie another way, or come from another program, are read or get a message."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlkedft as mk

X, U = np.linspace(-5, 5, 101), np.linspace(0, 1, 101)
V = X**2 / 2
WELLS = np.array([k * (U - 0.5) ** 2 for k in (100, 200, 300, 400)])
DIPS = mk.GaussianDips().sample(30, seed=59, grid=mk.Grid(101))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.dat"


def rows(pattern, x=X, v=V):
    pairs = enumerate(zip(x.tolist(), v.tolist(), strict=True), 1)
    return "".join(pattern.format(i=i, x=x, v=v, f=-x) + "\n" for i, (x, v) in pairs)


def energy(path):
    values, grid = mk.read_potential(path)
    return mk.solve(values, 1, box_length=grid.box_length).energy


PROGRAMS = {
    "gnuplot": '\n# Curve 0 of 1, 101 points\n# Curve title: "x**2/2"\n# x y type\n'
    + rows("{x:g} {v:g}  i")
    + "\n",
    "gnuplot out of range": "# x y type\n" + rows("{x:g} {v:g}  o"),
    "Grace": '@    title "A well"\n@target G0.S0\n@type xy\n' + rows("{x} {v}") + "&\n",
    "Mathematica": rows("{x:.6e}\t{v:.6e}").replace("e", "*^"),
    "Mathematica's list": "{" + rows("{{{x}`, {v}`}},").rstrip(",\n") + "}\n",
    "count of rows": "101\n" + rows("{x} {v}"),
    "count of rows and columns": "101 2\n" + rows("{x} {v}"),
    "count under a header": "x,v\n101\n" + rows("{x},{v}"),
    "count above a header": "101\nx,v\n" + rows("{x},{v}"),
    "count in words": "N = 101\n" + rows("{x} {v}"),
    "trailing commas": rows("{x},{v},"),
    "infinite walls": rows("{x} {v}").replace("12.5", "inf"),
    "Mathematica's walls": rows("{x},{v}").replace("12.5", "ComplexInfinity"),
    "a spreadsheet's walls": "x;v\n" + rows("{x};{v}").replace("12.5", "#DIV/0!"),
    "Fortran's walls": rows("{x} {v}").replace("12.5", "********"),
}


@pytest.mark.parametrize("form", PROGRAMS)
def test_the_tables_of_other_programs(path, form):
    path.write_text(PROGRAMS[form])
    assert energy(path) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("gap", ["", "\n"])
def test_a_lammps_table(path, gap):
    head = f"# Pair potential\n# i r energy force\n\nHARMONIC\nN 101 R 1 11\n{gap}"
    path.write_text(head + rows("{i} {x} {v} {f}", X + 6))
    with pytest.warns(UserWarning, match="left out 'force'"):
        assert energy(path) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("between", ["&\n", "\n\n"])
def test_a_second_data_set_is_not_dropped(path, between):
    path.write_text(rows("{x} {v}") + between + rows("{x} {v}"))
    with pytest.raises(ValueError, match=r"line 10[24]"):
        mk.read_potential(path)


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "lzma"])
def test_packed_text(tmp_path, suffix):
    np.savetxt(path := tmp_path / f"t.dat.{suffix}", np.c_[X, V])
    assert energy(path) == pytest.approx(0.5, abs=1e-5)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut short or damaged"):
        mk.read_potential(path)


def test_the_size_limit_holds_for_the_unpacked_text(path, monkeypatch):
    monkeypatch.setattr("mlkedft.files.reading.MAX_TEXT_BYTES", 10**6)
    path.write_bytes(gzip.compress(b"0.5\n" * 10**6))
    with pytest.raises(ValueError, match=r"bytes of text.*limit"):
        mk.read_potential(path)


def test_a_zip_file_of_one_table_and_named_arrays(tmp_path):
    pd.DataFrame({"x": X, "v": V}).to_csv(tmp_path / "t.csv.zip")
    np.savez(tmp_path / "t.npz", v=V, x=X)
    assert_allclose([energy(tmp_path / name) for name in ("t.csv.zip", "t.npz")], 0.5, atol=1e-5)


def test_a_singular_wall_has_no_effect(path):
    r = np.linspace(0, 40, 2001)
    with np.errstate(divide="ignore"):
        np.savetxt(path, np.c_[r, -1 / r])
    assert energy(path) == pytest.approx(-0.49987, abs=1e-5)
    np.savetxt(path, np.r_[np.inf, np.zeros(99), np.inf])
    assert energy(path) == pytest.approx(np.pi**2 / 2)


@pytest.mark.parametrize(
    "batch",
    [WELLS, WELLS[:2], WELLS[0][None], np.repeat(WELLS, 5, axis=0), np.tile(WELLS, (50, 1)), DIPS],
    ids=np.shape,
)
def test_a_batch_with_a_row_for_each_potential(path, batch):
    np.savetxt(path, batch)
    values, grid = mk.read_potential(path)
    assert_allclose(np.atleast_2d(values), batch)
    assert grid == mk.Grid(101)


@pytest.mark.parametrize("names", [None, [f"V{k}" for k in range(1, 102)]], ids=["pandas", "R"])
def test_a_batch_in_rows_under_default_names(path, names):
    pd.DataFrame(WELLS, columns=names).to_csv(path)
    assert_allclose(mk.read_potential(path)[0], WELLS)


def test_a_few_rows_under_other_names_get_a_warning(path):
    pd.DataFrame(WELLS).add_prefix("point_").to_csv(path, index=False)
    with pytest.warns(UserWarning, match="wider than tall"):
        mk.read_potential(path)


@pytest.mark.parametrize("count", ["101", "  101 ", "101 1", "101 ! points", "1.01e+02"])
@pytest.mark.parametrize("pattern", ["{v}", "{v:.3e}"])
def test_a_count_above_one_column(path, count, pattern):
    path.write_text(f"{count}\n" + rows(pattern, U, WELLS[0]))
    assert energy(path) == pytest.approx(7.8754, abs=2e-4)


def test_a_count_that_is_off_gets_a_warning(path):
    path.write_text("100\n" + rows("{v}", U, WELLS[0]))
    with pytest.warns(UserWarning, match="If it counts the rows"):
        mk.read_potential(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rows("{x:g},"), "may be x with the potential missing"),
        (" ".join(map(str, X)) + "\n" + " ".join(map(str, V)), "Transpose it"),
        ("\n".join(" ".join(map(str, row)) for row in WELLS.T), "name the columns"),
        ("\n".join(" ".join(map(str, row)) for row in V[1:].reshape(10, 10)), "wrapped"),
    ],
    ids=["x alone", "x in a row", "columns without x", "wrapped"],
)
def test_a_layout_that_needs_a_guess_is_named(path, content, message):
    path.write_text(content)
    with pytest.raises(ValueError, match=re.escape(message)):
        mk.read_potential(path)


@pytest.mark.parametrize(
    "header", ["x density", "# x density", "# x n(x)", "x rho", "x force", "# x Im(V)", "x |psi|^2"]
)
def test_something_else_as_a_potential_gets_a_warning(path, header):
    path.write_text(f"{header}\n" + rows("{x} {v}"))
    with pytest.warns(UserWarning, match="was read as a potential"):
        mk.read_potential(path)


@pytest.mark.parametrize(
    "header", ["x Re Im", "# x Re(V) Im(V)", "x V force", "r V dV/dr", "x V F"]
)
def test_a_column_that_is_no_potential_is_left_out(path, header):
    path.write_text(f"{header}\n" + rows("{x} {v} {f}"))
    with pytest.warns(UserWarning, match="left out"):
        assert_allclose(mk.read_potential(path)[0], V)


def test_an_unnamed_density_gets_a_warning(path):
    np.savetxt(path, np.c_[X, mk.solve(V, 2, box_length=10).density])
    with pytest.warns(UserWarning, match="as a density does"):
        mk.read_potential(path)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.DataFrame({"a": V, "b": 2 * V, "c": 3 * V}), "down its columns"),
        (np.c_[X, V], "down its columns"),
        (WELLS.T, "down its columns"),
        ((X, V), "pair"),
        ([np.ma.masked_greater(row, 5) for row in WELLS], "masked"),
    ],
)
def test_arrays_that_lie_the_wrong_way(given, message):
    with pytest.raises(ValueError, match=message):
        mk.solve(given, 1)


@pytest.mark.parametrize("column", [V[:, None], pd.DataFrame({"v": V}), pd.Series(V)])
def test_one_column_is_one_potential(column):
    assert mk.solve(column, 1, box_length=10).energy == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize(
    ("x_scale", "v_scale", "head"), [(1e-9, 1e-20, ""), (1e-8, 1, "x v\n"), (1, 1e-20, "x(nm) v\n")]
)
@pytest.mark.filterwarnings("ignore:.*converted")
def test_numbers_of_si_size_get_a_hint(path, x_scale, v_scale, head):
    path.write_text(head + rows("{x} {v}", X * x_scale, V * v_scale))
    with pytest.warns(UserWarning, match="SI or CGS.*--units"):
        mk.read_potential(path)
    mk.read_potential(path, units="m,J")
    mk.read_potential(path, units="atomic")


def test_a_weak_potential_in_a_wide_box_gets_no_hint(path):
    path.write_text(rows("{x} {v}", X * 1e6, V * 1e-12))
    assert energy(path) == pytest.approx(0.5e-12, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("@TYPE xydy\n", "{x} {v} 0.1"),
        ('@ xaxis label "x"\r\n@type xydxdy\r\n# x v a b\n', "{x} {v} 0.1 0.2"),
        ("@    s0 type xydx\n", "{x} {v} 0.1"),
    ],
)
def test_the_error_bars_of_grace_are_no_potential(path, head, row):
    path.write_text(head + rows(row))
    with pytest.warns(UserWarning, match="error bars"):
        assert energy(path) == pytest.approx(0.5, abs=1e-5)
    path.write_text("@TYPE xyhilo\n" + rows("{x} {v} 0 1 2"))
    with pytest.raises(ValueError, match="xyhilo"):
        energy(path)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("N 200 R 1 11", "N 200, but 101 rows"),
        ("N\t90 # short", "N 90, but 101 rows"),
        ("N 101 R 1 12", "R 1 12, but r goes"),
        ("N 101 R 1.05 11 FPRIME 0 0", "R 1.05 11, but r goes"),
        ("N 101 RSQ 1 11", "RSQ 1 11, but r goes"),
    ],
)
def test_a_lammps_header_is_held_against_its_rows(path, header, message):
    path.write_text(f"HARMONIC\n{header}\n\n" + rows("{i} {x} {v}", X + 6))
    with pytest.warns(UserWarning, match=message):
        assert energy(path) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    ("name", "unit", "factor"),
    [
        ('"V (run #2) [eV]"', "eV", 1),
        ("V (run #10) [eV]", "eV", 1),
        ('"V #2 (eV)"', "eV", 1),
        ("V (eV) # run 2", "eV", 1),
        ("V (10^3 cm^-1)", "cm-1", 1e3),
        ("V (10³ cm⁻¹)", "cm-1", 1e3),
        ("V [10**3 1/cm]", "cm-1", 1e3),
        ("V ($10^{3}$ K)", "K", 1e3),
        ("V (1e3 eV)", "eV", 1e3),
        ("V (1.0E+03 eV)", "eV", 1e3),
        ("V (10^-3 eV)", "eV", 1e-3),
    ],
)
def test_remarks_and_powers_of_ten_in_a_name(path, name, unit, factor, delimiter):
    path.write_text(rows("{x} {v}"))
    expected = mk.read_potential(path, units=f"bohr,{unit}")[0] * factor
    path.write_text(f"x{delimiter}{name}\n" + rows(f"{{x}}{delimiter}{{v}}"), "utf-8")
    with pytest.warns(UserWarning, match="converted the potential"):
        assert_allclose(mk.read_potential(path)[0], expected)


@pytest.mark.parametrize("name", ["V (2x10^3 eV)", "V (103 eV)", "V (×10^3 eV)", "V (2e3 eV)"])
def test_a_scale_that_is_unclear_is_refused(path, name):
    path.write_text(f"x,{name}\n" + rows("{x},{v}"), "utf-8")
    with pytest.raises(ValueError, match="unknown or doubtful"):
        mk.read_potential(path)


@pytest.mark.parametrize(
    "write",
    [
        pd.DataFrame.to_csv,
        pd.DataFrame.to_string,
        lambda frame: frame.to_csv(sep=" "),
        lambda frame: frame.to_csv(index_label=False),
    ],
)
def test_an_index_is_not_taken_for_x(path, write):
    path.write_text(write(pd.DataFrame({"v": V})))
    values, grid = mk.read_potential(path)
    assert_allclose(values, V, atol=1e-9)
    assert grid == mk.Grid(101)


@pytest.mark.parametrize("names", [None, list("abcd")])
def test_unnamed_columns_beside_an_index_are_a_batch_unless_one_may_be_x(path, names):
    pd.DataFrame(WELLS.T, columns=names).to_csv(path)
    with pytest.warns(UserWarning, match="no column beside the index"):
        assert_allclose(mk.read_potential(path)[0], WELLS)
    for x in (X**3, np.random.default_rng(0).permutation(X)):
        pd.DataFrame(np.c_[x, V]).to_csv(path)
        with pytest.raises(ValueError, match=r"not evenly spaced|must rise or fall"):
            mk.read_potential(path)


def test_whole_numbers_that_may_be_an_index_get_a_warning(path):
    series = pd.Series(V, name="v")
    for text in (series.to_csv(header=False), series[3:].to_csv(), series[::2].to_csv()):
        path.write_text(text)
        with pytest.warns(UserWarning, match="may only number the rows"):
            mk.read_potential(path)
