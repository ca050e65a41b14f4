# `scripts/docs` builds this site. The hooks adapt pages that are written for a git host.
site_name: hoqst-hpc
site_description: Open quantum system dynamics for time-dependent Hamiltonians
site_dir: build/site

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Notebooks: notebooks.md
  - Physics:
      - conventions.md
      - equations.md
      - baths.md
      - solvers.md
      - trajectories.md
      - annealing-studies.md
      - gates.md
      - methods/steady-states.md
  - Studies:
      - sweeps.md
      - clusters.md
      - fitting.md
      - verifying.md
      - store.md
  - Reference:
      - python-api.md
      - reference.md
      - workflow-file.md
      - command-line.md
      - input-files.md
      - migrating.md
      - performance.md
  - Methods:
      - methods/collocation.md
      - methods/tables.md
      - methods/memory.md
      - methods/trajectories.md
      - methods/truncation.md
      - methods/pauli.md
      - methods/bit-strings.md
      - methods/floquet.md
  - Development:
      - contributing.md
      - architecture.md
      - extending.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow

hooks:
  - scripts/manual/pages.py
  - scripts/manual/formulas.py
  - scripts/manual/reference.py
  - scripts/manual/assets.py

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/.]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/manual/docstrings.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic}}
  - toc:
      permalink: true
      # The anchors that a git host gives to headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
