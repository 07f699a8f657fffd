project:
  type: website
  output-dir: _docs
  render:
    - index.qmd
    - nbs/**/*.ipynb
    - docs/*.md
    - reference/*.qmd  # written by website/reference.py
    - CONTRIBUTING.md
  resources:
    - website/fonts
    - website/*.js

website:
  title: mlkedft
  description: Machine-learned kinetic-energy density functionals for fermions in one dimension
  page-navigation: true
  bread-crumbs: false
  navbar:
    background: dark
    search: true
  sidebar:
    style: docked
    contents:
      - text: Home
        href: index.qmd
      - nbs/00_quickstart.ipynb
      - section: I. The paper
        contents:
          - nbs/01_potentials.ipynb
          - nbs/02_numerov.ipynb
          - nbs/03_ground_states.ipynb
          - nbs/04_classical_functionals.ipynb
          - nbs/05_kernel_ridge.ipynb
          - nbs/06_cross_validation.ipynb
          - nbs/07_functional_derivative.ipynb
          - nbs/08_local_pca.ipynb
          - nbs/09_self_consistency.ipynb
          - nbs/10_predictive_variance.ipynb
          - nbs/11_pauli.ipynb
          - nbs/12_published_model.ipynb
      - section: II. Beyond the paper
        contents:
          - nbs/13_learning_derivatives.ipynb
          - nbs/14_transferable.ipynb
          - nbs/15_free_search.ipynb
          - nbs/16_exact_functional.ipynb
      - section: III. Molecules
        contents:
          - nbs/17_kohn_sham.ipynb
          - nbs/18_bonds_without_orbitals.ipynb
          - nbs/19_links.ipynb
      - section: IV. Correlation and real atoms
        contents: nbs/2[1-5]_*.ipynb
      - section: Projects
        contents:
          - nbs/20_your_own.ipynb
          - nbs/26_your_own_xc.ipynb
      - section: Beside the course
        contents:
          - docs/notation.md
          - docs/misprints.md
          - docs/further-reading.md
      - section: Manual
        contents:
          - docs/conventions.md
          - docs/results.md
          - docs/pretrained.md
          - docs/inversion.md
          - docs/molecules.md
          - docs/exact.md
          - docs/motion.md
          - docs/xc.md
          - docs/learned-xc.md
          - docs/atoms.md
          - docs/links.md
          - docs/your-functional.md
          - docs/scorecard.md
          - docs/performance.md
          - docs/command-line.md
          - docs/formats.md
          - docs/saved-files.md
          - docs/cluster.md
          - CONTRIBUTING.md
      - section: The code
        contents:
          - section: API reference
            href: reference/index.qmd
            contents:
              - reference/exact.qmd
              - reference/functionals.qmd
              - reference/orbital_free.qmd
              - reference/molecules.qmd
              - reference/atoms.qmd
              - reference/study.qmd
              - reference/files.qmd
              - reference/plots.qmd
              - reference/ase.qmd
          # Each index lists its own notebooks. Here, they would be hundreds of links on every page.
          - text: Source notebooks
            href: nbs/support/index.ipynb

# The pages show the notebooks' saved outputs.
execute:
  enabled: false

filters:
  - website/pages.lua

format:
  html:
    theme: default
    css: website/styles.css
    toc: true
    toc-depth: 2
    html-math-method: mathml  # the browser draws it, so no page needs the network
    tbl-colwidths: false
    grid:  # room for lines of 100 characters on a screen of 1280 pixels
      sidebar-width: 260px
      body-width: 900px
      margin-width: 170px
