project:
  type: website
  output-dir: _docs
  render:
    - index.qmd
    - nbs/*.ipynb
    - docs/*.md
    - reference/*.qmd  # written by website/reference.py
    - CONTRIBUTING.md

website:
  title: mlkedft
  description: Machine-learned kinetic-energy density functionals for fermions in a 1D box
  page-navigation: true
  bread-crumbs: false
  navbar:
    background: dark
    search: true
    left:
      - text: Quickstart
        href: nbs/00_quickstart.ipynb
      - text: Results
        href: docs/results.md
      - text: API reference
        href: reference/index.qmd
  sidebar:
    style: docked
    contents:
      - text: Home
        href: index.qmd
      - nbs/00_quickstart.ipynb
      - section: The paper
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
      - section: Beyond the paper
        contents:
          - nbs/13_learning_derivatives.ipynb
          - nbs/14_transferable.ipynb
          - nbs/15_density_map.ipynb
          - nbs/16_free_search.ipynb
          - nbs/17_pretrained.ipynb
          - nbs/18_honest_flags.ipynb
          - nbs/19_your_own.ipynb
      - section: Look-up
        contents:
          - docs/conventions.md
          - docs/results.md
          - docs/misprints.md
          - docs/pretrained.md
          - docs/performance.md
          - docs/command-line.md
          - docs/formats.md
          - docs/cluster.md
          - CONTRIBUTING.md
      - section: API reference
        href: reference/index.qmd
        contents:
          - reference/exact.qmd
          - reference/functionals.qmd
          - reference/orbital_free.qmd
          - reference/study.qmd
          - reference/files.qmd
          - reference/plots.qmd

format:
  html:
    theme: default
    css: website/styles.css
    toc: true
    toc-depth: 2
