"""Units in column names are converted, doubtful ones refused, and mentioned ones warned of."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlkedft as mk
from mlkedft.cli import main
from mlkedft.files.units import unit_sizes

# One atomic unit in each unit, typed in from CODATA so as not to rest on the code's source.
ANGSTROM, EV, KJ, KCAL, WAVENUMBER = 0.529177211, 27.21138625, 2625.49964, 627.509474, 219474.631
LENGTHS = {
    1: ["x", "x (bohr)", "x [a.u.]", "r/a0", "x (a₀)", "x_bohr", "z (Bohr radii)", "x ($a_0$)"],
    ANGSTROM: [
        *("x(Ang.)", "x/A", "x (Å)", "x [Å]", "Distance (Angstrom)", "r / Å", "x_angstrom"),
        *("z[Ang]", "x in Angstroms", r"x ($\AA$)", "x_A", "R(A)", "Position (ångström)"),
        *("x (1e-10 m)", "x (10^-10 m)", "z-coordinate (Ang)", "xAngstrom", "X (ANGSTROM)"),
        *(
            "Bond length (Å)",
            "x {Angstrom}",
            "x <Angstrom>",
            "x (Angs.)",
        ),
    ],
    ANGSTROM / 10: ["x (nm)", "x_nm", "x nm", "Ort/nm", "x [nanometres]", "X(NM)", "x.nm"],
    ANGSTROM * 100: ["x (pm)", "r/pm"],
    ANGSTROM * 1e-4: ["x (µm)", "x (um)"],
    ANGSTROM * 1e-10: ["x (m)", "x/m", "x [meter]"],
}
ENERGIES = {
    1: ["V", "V(x)", "V (Ha)", "V [Hartree]", "V/Eh", "V (E_h)", "V(x) (a.u.)", "v_ext", "E (au)"],
    1000: ["V(mHa)", "V (mEh)", "V [millihartree]", "V/mH"],
    2: ["V (Ry)", "V [Ryd]", "V_rydberg"],
    EV: [
        *("Potential energy (eV)", "V/eV", "V(x) [eV]", "V_eV", "V in eV", "V (EV)", "E (eV)"),
        *("V(x)/eV", "Energy (electron volts)", "V eV", "V(x; eV)", "Ec (eV)", "PMF [eV]"),
        *("V (eV/particle)", "E-E0 (eV)", "V(r)(eV)", "V [in eV]"),
    ],
    EV * 1000: ["V (meV)", "V_meV", "V (10^-3 eV)"],
    KJ: ["V(kJ mol-1)", "V (kJ/mol)", "V / kJ mol⁻¹", "V [kJ mol^-1]", "V_kJ_per_mol", "V_kJmol"],
    KCAL: ["V (kcal/mol)", "V [kcal mol$^{-1}$]", "V_kcal_mol", "V/(kcal/mol)", "V (Kcal/Mole)"],
    WAVENUMBER: ["V(cm⁻¹)", "V (cm-1)", "V [1/cm]", "V/cm^-1", "V (cm^{-1})", "V (wavenumbers)"],
    315775.025: ["V(K)", "V/K", "V (Kelvin)", "V/kB (K)"],
    4.35974472e-18: ["V (J)", "V/J"],
    3.15775025e14: ["V (nK)"],
    6.57968392e12: ["V (kHz)"],
    6579.68392: ["V (THz)", "V/h (THz)"],
}
DENSITIES = {
    1: ["n (1/bohr)", "n [bohr^-1]", "density (a.u.)", "n (e/bohr)", "n (a0^-1)"],
    1 / ANGSTROM: ["n (1/Å)", "n (Å⁻¹)", "rho [e/Ang]", "n/Å^-1", "density (electrons/Angstrom)"],
    10 / ANGSTROM: ["n (nm-1)", "n_per_nm", "n [1/nm]", "n (/nm)"],
    1e8 / ANGSTROM: ["n (cm-1)", "density (1/cm)"],
}
X = np.linspace(-5, 5, 11)
V = X**2 / 2
N = np.cos(np.pi * X / 10) ** 2 / 5


def spellings(table):
    return [pytest.param(size, name, id=name) for size, names in table.items() for name in names]


@pytest.fixture
def table(tmp_path):
    def write(header, *columns, delimiter=" "):
        path, values = tmp_path / "table.dat", np.column_stack(columns or (X, V))
        np.savetxt(path, values, delimiter=delimiter, header=header, comments="", encoding="utf-8")
        return path

    return write


def check_all_forms(table, names, columns, reader, expected):
    forms = [("", ",", ","), ("", " ", " "), ("# ", " ", " "), ("#", ", ", " "), ("% ", "\t", "\t")]
    for number, (mark, between, delimiter) in enumerate(forms):
        # "V in eV, x" reads as a sentence, which does not tell the order of the columns.
        for order in (1, -1) if number < 3 and "V in" not in names[1] else (1,):
            header = "A well\n" + mark + between.join(names[::order])
            path = table(header, *columns[::order], delimiter=delimiter)
            if np.array_equal(columns, [X, expected]):
                values, grid = reader(path)
            else:
                with pytest.warns(UserWarning, match="converted"):
                    values, grid = reader(path)
            assert_allclose(values, expected, rtol=1e-8, atol=1e-12, err_msg=header)
            assert_allclose(grid.x, X, atol=1e-7, err_msg=header)


@pytest.mark.parametrize(("size", "name"), spellings(LENGTHS))
def test_lengths(table, size, name):
    check_all_forms(table, [name, "V(Ha)"], [X * size, V], mk.read_potential, V)


@pytest.mark.parametrize(("size", "name"), spellings(ENERGIES))
def test_energies(table, size, name):
    check_all_forms(table, ["x", name], [X, V * size], mk.read_potential, V)


@pytest.mark.parametrize(("size", "name"), spellings(DENSITIES))
def test_densities(table, size, name):
    check_all_forms(table, ["x (bohr)", name], [X, N * size], mk.read_density, N)


@pytest.mark.parametrize(
    "header",
    [
        "Distance (Angstrom)  Potential energy (eV)",
        "Distance (Angstrom) Potential energy (eV)",
        '"Distance (Angstrom)" "Potential energy (eV)"',
        "x V\nAngstrom eV",
        "# x V\n# (Ang) (eV)",
        "x V\n[Å] [eV]\n--- ---",
        "# x(A) V(eV)\n# written on Monday",
        "# 1:x(A) 2:V(eV)",
        "# Columns: x [Ang], V [eV]",
        "# column 1: x (Angstrom)\n# column 2: V (eV)",
        "#! FIELDS x(A) V(eV)",
        '@ xaxis label "r (\\cE\\C)"\n@ yaxis label "V (eV)"\n@TYPE xy',
        "(Angstrom) (eV)",
        "# Angstrom eV",
        "# foo(Angstrom) bar(eV)",
    ],
)
def test_an_oscillator_in_angstrom_and_electronvolt(table, header):
    x = np.linspace(-5, 5, 101)
    with pytest.warns(UserWarning, match="converted x from .* to bohr and the potential from eV"):
        values, grid = mk.read_potential(table(header, x, x**2 / 2))
    energy = mk.solve(values, 1, box_length=grid.box_length).energy
    assert energy == pytest.approx(ANGSTROM / np.sqrt(EV) / 2, rel=2e-3)  # ω/2, but for the walls


@pytest.mark.parametrize(
    "name", ["x^2/2", "0.5*x**2", "-1/r", "100*(x-.5)^2", "sin(pi*x)", "V(k=3)"]
)
def test_a_formula_has_no_unit(table, name):
    assert_allclose(mk.read_potential(table(f"x,{name}", delimiter=","))[0], V)


def test_each_column_has_its_own_unit(table):
    with pytest.warns(UserWarning, match="from eV to hartree and the potential from Ry"):
        values, _ = mk.read_potential(table("x a(eV) b(Ry) c(Ha)", X, V * EV, V * 2, V))
    assert_allclose(values, [V] * 3)


def test_a_density_without_a_unit_is_per_unit_of_x(table):
    with pytest.warns(UserWarning, match="taken as 1/nm"):
        density, grid = mk.read_density(table("x(nm) n", X, N))
    assert grid.integrate(density) == pytest.approx(1)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("x (furlong),V", "furlong"),
        ("x,V (kcal)", "kcal"),
        ("x,V (kT)", "kT"),
        ("x,V (mev)", "mev"),
        ("x,V (Ry*)", "Ry*"),
        ("x,Potential (V)", "V"),
        ("x,V (arb. units)", "arb. units"),
        ("x,V (eV/Å)", "eV/Å"),
        ("x (eV),V (nm)", "eV"),
        ("x/L,V", "L"),
        ("x,V/V0", "V0"),
        ("x,V [foo]", "foo"),
        ("# x(parsec) V(eV)", "parsec"),
        ("x,V in furlongs", "furlongs"),
        ("x,V\nfurlong,eV", "furlong"),
        ("x,1000*V (eV)", "1000"),
        ("x,V (eV) x 1000", "1000"),
    ],
)
def test_an_unknown_or_doubtful_unit_is_refused_by_name(table, header, unit):
    path = table(header, delimiter=",")
    with pytest.raises(ValueError, match=rf"'[^']*{re.escape(unit)}.*--units"):
        mk.read_potential(path)
    assert_allclose(mk.read_potential(path, units="bohr,Ry")[0], V / 2)


def test_a_density_per_volume_is_refused(table):
    with pytest.raises(ValueError, match="e/Å3"):
        mk.read_density(table("x(Å) n(e/Å^3)", X, N))


@pytest.mark.parametrize(
    "header",
    [
        "# units: Angstrom, eV",
        "# units: Angstrom, eV\nx V",
        "Potential in eV\nx V",
        "Potential energy (eV)",
        "# V in eV, x in nm",
        "# x in nanometers",
        "# all energies in kcal/mol",
        "# energies are in cm^-1\n# x V",
        "# depth = 3eV",
        "# UNITS: real",
        "x V # nm and eV",
    ],
)
def test_a_unit_that_is_only_mentioned_gets_a_warning(table, header):
    with pytest.warns(UserWarning, match="mentions.*--units"):
        assert_allclose(mk.read_potential(table(header))[0], V)
    assert_allclose(mk.read_potential(table(header), units="atomic")[0], V)


@pytest.mark.parametrize(
    "header",
    [
        "# A well, in hartree and bohr",
        "# K. Smith, 4:10 pm",
        "# 3 eV deep\nx(bohr) V(Ha)",
        "# m = 1",
    ],
)
def test_other_titles_get_none(table, header):
    assert_allclose(mk.read_potential(table(header))[0], V)


@pytest.mark.parametrize(
    "units",
    ["angstrom,eV", "eV Å", ("Ang", "eV"), {"length": "A", "energy": "eV"}, "x=angstrom, V=eV"],
)
@pytest.mark.parametrize("header", ["", "x(nm) V(Ry)"])
def test_the_argument_states_or_overrides(table, header, units):
    values, grid = mk.read_potential(table(header, X * ANGSTROM, V * EV), units=units)
    assert_allclose([grid.x, values], [X, V], atol=1e-7)


@pytest.mark.parametrize("units", ["furlong", "nm,Å", "", 3, {"length": "eV"}])
def test_a_bad_argument_is_named(table, units):
    with pytest.raises(ValueError, match=r"^units"):
        mk.read_potential(table(""), units=units)


def test_the_command_line_says_what_it_converted(table, capsys):
    path = str(table("x(Å) V(eV)", np.linspace(0, ANGSTROM, 101), np.full(101, EV)))
    assert main(["solve", path]) == 0
    printed = capsys.readouterr()
    assert f"{np.pi**2 / 2 + 1:.5f}" in printed.out
    assert "converted x from Å to bohr and the potential from eV to hartree" in printed.err
    assert main(["solve", path, "--units", "Ry"]) == 0
    assert f"{np.pi**2 / 2 + EV / 2:.6f}" in capsys.readouterr().out


def test_the_manual_lists_units_that_are_known():
    manual = (Path(__file__).parents[1] / "docs" / "formats.md").read_text("utf-8")
    for kind in ("length", "energy", "density"):
        (row,) = re.findall(rf"(?m)^\| {kind.title()} \|.*", manual)
        assert all(kind in unit_sizes(unit) for unit in re.findall("`(.+?)`", row))
